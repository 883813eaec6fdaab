"""A file's tuning and test trials keep apart."""

import numpy as np
import pytest
import torch

import torchotfs as zak
from torchotfs.files.recipes import upgraded
from torchotfs.harness.data import seeds_of
from torchotfs.harness.scenarios.channel_keys import ChannelKeys
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.scenarios.sources import open_source, somewhere_along

GRID = zak.Grid()


def positions(folder, count, room=(0, 0)):
    doppler = 10.0 * np.arange(count)[:, None]
    np.savez(
        folder / "p.npz", gain=np.ones((count, 1), complex), delay=0 * doppler, doppler=doppler
    )
    source = open_source(ChannelKeys(channel=str(folder / "p.npz"), synchronise=False), GRID, room)
    drawn = (source.draw(seeds_of(split, 0, range(30))) for split in ("tuning", "test", "train"))
    return source.heading, *(set(paths.doppler.flatten().tolist()) for paths in drawn)


def test_enough_positions_are_divided_and_training_keeps_all(tmp_path):
    heading, tuning, test, train = positions(tmp_path, 16)
    assert not tuning & test and tuning | test == train and len(train) == 16
    assert f"uses {len(tuning)} of them, and tests the other {len(test)}" in heading


def test_few_positions_are_shared_and_the_heading_says_so(tmp_path):
    heading, tuning, test, _ = positions(tmp_path, 3)
    assert tuning == test and len(test) == 3 and "must share" in heading


def test_without_holding_out_every_trial_takes_its_turn(tmp_path):
    _, tuning, test, _ = positions(tmp_path, 16, None)
    assert tuning == test and len(test) == 16


@pytest.mark.parametrize(("after", "apart"), [(20, True), (60, False)])
def test_a_drive_is_divided_in_time_where_two_trials_fit(after, apart):
    source = open_source(ChannelKeys(channel="munich_30"), GRID, (30, after))
    covered = []
    for split in "tuning", "test":
        seeds = seeds_of(split, 0, range(60))
        start = somewhere_along(source.draw(seeds), GRID, 30, after, seeds, source.by_time).start
        covered.append(set((start[:, None] + torch.arange(-30, after + 1)).flatten().tolist()))
    assert covered[0].isdisjoint(covered[1]) == apart == ("must share" not in source.heading)
    assert covered[0] | covered[1] <= set(range(151))


def test_a_scenario_holds_out_unless_its_run_was_stored_without_the_key():
    keys = Scenario(channel="munich_30").model_dump()
    assert Scenario.parse(upgraded(keys)).source.by_time
    del keys["hold_out"]
    assert not Scenario.parse(upgraded(keys)).source.by_time
