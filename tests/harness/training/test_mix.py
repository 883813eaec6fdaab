import csv
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch

import torchotfs as zak
from tests.helpers import run
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.data import TrialData, seeds_of
from torchotfs.harness.training.mix import pieces
from torchotfs.harness.training.run import train

SHORT = {"scenario": {"training_length": 3}, "curriculum": {"targets": [[1, 0], [0, 2]]}}
SPLITS = "train", "validation"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHOTFS_CACHE", str(tmp_path / "cache"))


def mixture(*channels):
    return TrialData(channels=list(channels), **SHORT).mixture


def drawn(entry, split="train", trials=4, step=0):
    return mixture(entry).draw(0, seeds_of(split, 0, range(trials)), step)


def numbered(links, snapshots, first=0):
    """Each snapshot's number is the ratio of its two subcarriers, which no scaling changes."""
    number = first + 1 + np.arange(links * snapshots).reshape(links, 1, snapshots)
    return np.stack([np.ones_like(number), number], -1).astype("c8")


def numbers_used(entry, split):
    mix, used = mixture(entry), set()
    for step in range(12):
        batch = mix.draw(0, seeds_of(split, 0, range(32), step), step)
        values = torch.cat([batch.seen, batch.truth], 2).abs()
        used |= set((values[..., 1] / values[..., 0]).round().flatten().tolist())
    return used


@pytest.mark.parametrize(
    ("files", "links", "for_training", "for_validation"),
    [(1, 1, (1, 52), (61, 80)), (1, 4, (1, 240), (241, 320)), (4, 1, (1, 240), (241, 320))],
)
def test_no_snapshot_is_on_both_sides(tmp_path, files, links, for_training, for_validation):
    for i in range(files):
        np.savez(tmp_path / f"{i}.npz", response=numbered(links, 80, 80 * i))
    entry = {"channel": str(tmp_path), "past": 8}
    used = [numbers_used(entry, split) for split in SPLITS]
    assert [(min(x), max(x)) for x in used] == [for_training, for_validation]


def test_a_drive_is_split_in_time_with_a_gap():
    starts = [drawn("munich_30", split, 200).channel.start for split in SPLITS]
    latest, earliest = int(starts[0].max()) + 10, int(starts[1].min()) - 3
    assert earliest - latest - 1 >= 8


def test_a_file_of_taps_is_split_and_is_its_own_target(tmp_path):
    values = torch.from_numpy(numbered(1, 80))[0, 0].unsqueeze(-1)
    frames = [[n, 0] for n in range(80)]
    zak.save_taps(tmp_path / "a.npz", zak.Taps(values, range(2), range(1)), frames, noise_var=0.1)
    used = []
    for split in SPLITS:
        batch = drawn({"channel": str(tmp_path / "a.npz"), "targets": [[2, 0]]}, split, 400)
        taps = torch.cat([batch.seen.values, batch.truth.values], 1).abs()
        number = (taps[..., 1, 0] / taps[..., 0, 0]).round()
        offsets = number - torch.cat([batch.frames, batch.targets])[:, 0]
        assert not offsets.diff().any()
        used.append((int(number.min()), int(number.max())))
    assert used == [(1, 52), (61, 80)]


@pytest.mark.parametrize("suffix", ["npy", "h5"])
def test_a_large_file_read_by_slices_gives_the_same_batches(tmp_path, monkeypatch, suffix):
    path, values = tmp_path / f"a.{suffix}", np.random.default_rng(0).normal(size=(6, 40, 5, 2, 2))
    if suffix == "npy":
        np.save(path, values)
    else:
        with h5py.File(path, "w") as file:
            file["run/H"] = values
    entry = {"channel": str(path), "axes": "subcarrier,snapshot,batch,antenna"}
    whole = drawn(entry)
    monkeypatch.setattr(pieces, "SLICED_BYTES", 0)
    monkeypatch.setattr(pieces, "load_response", None)
    sliced = drawn(entry)
    assert torch.equal(sliced.seen, whole.seen) and torch.equal(sliced.truth, whole.truth)


def test_a_stored_set_is_the_same_when_read_damaged_or_unwritable(tmp_path, monkeypatch):
    entry = {"channel": "diffuse", "form": "state", "stored": 8}
    first = drawn(entry).seen
    (file,) = (tmp_path / "cache").rglob("*.npy")
    written = file.stat().st_mtime_ns
    assert torch.equal(drawn(entry).seen, first) and file.stat().st_mtime_ns == written
    assert not torch.equal(drawn(entry | {"max_doppler": 5}).seen, first)
    file.write_bytes(file.read_bytes()[:500])
    assert torch.equal(drawn(entry).seen, first)
    monkeypatch.setenv("TORCHOTFS_CACHE", str(file))
    assert torch.equal(drawn(entry).seen, first)


def test_each_version_of_uma_has_its_own_stored_set(tmp_path):
    keys = {"stored": 8, "subcarriers": 2, "past": 2}
    new, old = (drawn(keys | {"channel": name}).truth for name in ("uma", "uma_v16"))
    assert new.shape == old.shape and not torch.allclose(new, old, atol=0.1)
    assert len([*(tmp_path / "cache" / "sets").iterdir()]) == 2


def test_channel_state_has_its_snr_and_the_error_of_predict_response():
    entry = {"channel": "awgn", "form": "state", "snr_db": 10, "max_doppler": 0}
    batch = drawn(entry, "validation", 16)
    assert float((batch.seen - 1).abs().square().mean()) == pytest.approx(0.1, rel=0.05)
    _, error, energy = batch.predict(zak.Hold())
    assert float(error.sum() / energy.sum()) == pytest.approx(0.1, rel=0.15)


def test_each_trial_draws_its_own_doppler_from_the_range():
    paths = drawn({"channel": "veh_a", "rays": 20, "max_doppler": [200, 800]}, trials=32).channel
    most = paths.doppler.abs().amax(-1)
    assert 190 < most.min() < 300 and 700 < most.max() <= 800


def test_entries_take_turns_by_weight():
    mix = mixture("sharp", {"channel": "eva", "weight": 3})
    assert abs(sum(mix.turn(seeds_of("train", 0, [0]), step) for step in range(100)) - 75) <= 2


def test_trials_do_not_depend_on_the_processes():
    def trials(loader, size, world):
        channels = [{"channel": "moving", "rays": [1, 3]}, "eva"]
        sizes = {"training_trials": 12, "validation_trials": 12, "batch_size": size}
        data, batches = TrialData(channels=channels, **sizes, **SHORT), []
        for rank in range(world):
            place = {"global_rank": rank, "world_size": world}
            data.trainer = SimpleNamespace(**place, precision="32-true", max_steps=100)
            batches += filter(len, loader(data))
        return {
            (batch.entry, trial): values
            for batch in batches
            for trial, values in zip(batch.seeds.trials, batch.seen.values, strict=True)
        }

    for loader, size in (TrialData.train_dataloader, 2), (TrialData.val_dataloader, 4):
        alone, together = trials(loader, 4, 1), trials(loader, size, 2)
        assert len(alone) >= 12 and alone.keys() == together.keys()
        assert all(torch.allclose(x, together[key], atol=1e-5) for key, x in alone.items())


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("sharpp", "sharp"),
        ({"channel": "sharp", "past": 4}, "past has no effect"),
        ({"channel": "eva", "speed_kmh": 3}, "carrier_frequency"),
        ({"channel": "eva", "rays": [4, 2]}, "least, most"),
        ({"channel": "munich_30", "max_doppler": 3}, "max_doppler has no effect"),
        ({"channel": "munich_30", "targets": [[200, 0]]}, "151 steps"),
    ],
)
def test_a_bad_entry_is_refused_by_cause(entry, cause):
    with pytest.raises(ValueError, match=f"data.channels.0.*{cause}"):
        mixture(entry)


def test_fine_tuning_needs_no_arguments_and_keeps_its_curve_when_resumed(tmp_path):
    zak.save_predictor(tmp_path / "a.pt", zak.LSTMPredictor(width=4, layers=1, context=4))
    state = {"channel": "eva", "form": "state", "weight": 3, "name": "state"}
    data = SHORT | {"channels": ["munich_30", state], "training_trials": 8, "validation_trials": 4}
    keys = {"start_from": str(tmp_path / "a.pt"), "data": data | {"batch_size": 4}}
    for epochs in (1, 2):
        recipe = load_recipe("train/fine_tune", keys | {"trainer.max_epochs": epochs})
        rows = train(recipe, tmp_path / "run").rows
    loss = {row.labels.get("channel"): row.value for row in rows if row.metric == "loss"}
    assert loss[None] == pytest.approx(0.25 * loss["munich_30"] + 0.75 * loss["state"])
    curve = list(csv.DictReader((tmp_path / "run/learning_curve.csv").read_text().splitlines()))
    assert [row["epoch"] for row in curve if row["channel"] == "all"] == ["0", "1", "2"]
    assert float(curve[-1]["value"]) == pytest.approx(loss[None], rel=1e-5)
    assert (tmp_path / "run/learning_curve.png").exists()
    assert run("train", tmp_path / "run/recipe.yaml", "--out", tmp_path / "run") == 0
