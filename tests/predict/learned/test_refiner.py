from pathlib import Path

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, randn, veh_a
from torchotfs._support.shipped import shipped
from torchotfs.files.checkpoints import read_checkpoint
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.data import first_trials
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.run import train
from torchotfs.predict.learned.bases import Bases
from torchotfs.predict.learned.tones import BINS, Shared, Tones

NAMES = ["lstm", "transformer"]
FRAMES = zak.l_shape(30)
STORED = Path(__file__).parents[2] / "stored" / "format_1" / "train" / "predictor.pt"
TINY = {"data.training_trials": 4, "data.validation_trials": 2, "trainer.max_epochs": 1}


@pytest.mark.parametrize(
    ("checkpoint", "then"),
    [
        ("lstm_v1", [-0.53002 + 0.41005j, 0.20885 + 0.63071j, 0.15409 - 0.60112j]),
        ("transformer_v1", [-0.53974 + 0.40778j, 0.20018 + 0.63547j, 0.17754 - 0.60837j]),
        (STORED, [-0.10532 + 0.23025j, -0.01644 - 0.09456j, -4e-05 + 7e-05j]),
    ],
    ids=["lstm", "transformer", "stored"],
)
def test_checkpoints_of_the_first_release_predict_what_it_predicted(checkpoint, then):
    paths = zak.Paths([1, 0.5j, 0.3], [0.1e-6, 0.7e-6, 1.3e-6], [400, -270, 90])
    taps = zak.EffectiveChannel(zak.Grid(), range(3), range(-1, 2))(paths, FRAMES)
    now = zak.load_predictor(checkpoint)(taps, FRAMES, [(1, 0), (0, 5), (20, 20)], 1e-3)
    assert db(now.values[:, 0, 1], torch.tensor(then)) < -60


@pytest.mark.parametrize("name", NAMES)
def test_the_second_stage_changes_only_the_frames_that_soon_follow_the_time_arm(name):
    taps = noisy(zak.EffectiveChannel(zak.Grid())(veh_a(2), FRAMES), 1e-5)
    targets = [(1, 0), (31, 0), (32, 0), (0, 0), (-40, 0), (0, 1), (1, 1), (60, 60)]
    both, first = (zak.load_predictor(x)(taps, FRAMES, targets) for x in (name, f"{name}_v1"))
    changed = (both - first).energy().sum(0) > 0
    assert changed.tolist() == [True] * 2 + [False] * 6


@pytest.mark.parametrize("max_doppler", [100, 300, 1000])
def test_the_networks_lead_the_recursion_on_fading_taps(max_doppler):
    scenario = Scenario(rays=20, max_doppler=max_doppler, tpnr_db=18)
    trials = first_trials(scenario, 0, 8)
    truth = zak.EffectiveChannel(scenario.grid)(trials.channel, [(1, 0)])
    ar, *networks = (
        db(predictor(trials.estimate.taps, FRAMES, [(1, 0)]), truth)
        for predictor in (zak.AR(), *map(zak.load_predictor, NAMES))
    )
    assert max(networks) < ar - 2


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("shape", "size"), [((2, 1, 1), 1), ((5, 3, 2), 0), ((3, 2, 300), 1)])
def test_tiny_empty_and_wide_windows_give_finite_results_and_gradients(name, shape, size):
    values = (size * randn(*shape)).requires_grad_()
    taps, frames = zak.Taps(values, *map(range, shape[1:])), zak.l_shape(shape[0] - 1, 0)
    energy = zak.load_predictor(name)(taps, frames, [(1, 0)]).energy().sum()
    assert energy.isfinite() and bool(energy) == bool(size)
    assert torch.autograd.grad(energy, values)[0].isfinite().all()


@pytest.mark.parametrize("length", [6, 7])
def test_the_real_arithmetic_gives_the_complex_wiener_filter(length):
    tones, series = Tones(length, "cpu"), randn(1, 3, length).to(torch.complex128)
    folded, steps = tones.folded(5 * series), torch.tensor([1, 4])
    shared = Shared(tones, folded)
    level = shared.levels(folded)
    spectrum = level * shared.shape

    correlation, place = torch.fft.ifft(spectrum, norm="forward"), torch.arange(1 - length, 1)
    covariance = correlation[..., (place[:, None] - place) % BINS] + torch.eye(length)
    cross = correlation[..., (steps[:, None] - place) % BINS]
    expected = (cross @ torch.linalg.solve(covariance, 5 * series.unsqueeze(-1))).squeeze(-1)
    own = spectrum * torch.complex(*tones.solved(spectrum, folded)[1].unbind(-2))
    assert db(own @ tones.ahead(steps), expected) < -150
    assert db(shared.predict(folded, level, steps), expected) < -150
    for fast, slow in zip(shared.fit(folded, level), tones.fit(spectrum, folded), strict=True):
        assert db(fast, slow) < -150


def test_the_bases_are_unitary_and_gather_one_path_into_one_series():
    values = (30 * randn(6, 1, 1) * randn(4, 1, seed=1) * randn(9, seed=2))[None].cdouble()
    bases = Bases(values)
    series = bases.into(values)
    assert db(bases.out_of(series), values) < -200
    assert float(series.norm(dim=-1).max()) == pytest.approx(float(values.norm()), rel=1e-9)


def test_a_recipe_without_rounds_starts_from_the_first_stage_of_the_shipped_network(tmp_path):
    entry = {"class_path": "torchotfs.LSTMPredictor", "init_args": {"width": 128, "layers": 2}}
    train(load_recipe("train/lstm_link", TINY | {"model.predictor": entry}), tmp_path)
    tuned, first = (
        zak.load_predictor(x).state_dict() for x in (tmp_path / "predictor.pt", "lstm_v1")
    )
    assert tuned.keys() == first.keys()
    assert 0 < max((tuned[name] - x).abs().max() for name, x in first.items()) < 1e-3


def test_a_part_of_the_second_stage_cannot_be_missing():
    weights = zak.LSTMPredictor(4, rounds=1).state_dict()
    with pytest.raises(RuntimeError, match=r"refiner\.rounds\.1"):
        zak.LSTMPredictor(4, rounds=2).load_state_dict(weights)


def test_training_on_the_mix_moves_the_second_stage_alone(tmp_path):
    changes = TINY | {"data.channels": ["diffuse"], "start_from": "lstm"}
    train(load_recipe("train/lstm_mix", changes), tmp_path)
    after, before = (
        zak.load_predictor(x).state_dict() for x in (tmp_path / "predictor.pt", "lstm")
    )
    moved = {name for name, x in before.items() if not torch.equal(x, after[name])}
    assert moved == {name for name in before if name.startswith("refiner.")}

    entry = {"class_path": "torchotfs.LSTMPredictor", "init_args": {"width": 128}}
    with pytest.raises(ValueError, match="no part refiner"):
        train(load_recipe("train/lstm_mix", changes | {"model.predictor": entry}), tmp_path / "a")


@pytest.mark.parametrize("name", NAMES)
def test_a_shipped_network_comes_from_its_shipped_recipe(name):
    stored = read_checkpoint(shipped("checkpoints") / f"{name}.pt")["recipe"]
    recipe = load_recipe(f"train/{name}_mix")
    assert stored["start_from"] == recipe["start_from"] and stored["trainer"] == recipe["trainer"]
    assert stored["model"]["learning_rate"] == recipe["model"]["learning_rate"]
    for key in ("channels", "training_trials", "batch_size"):
        assert stored["data"][key] == recipe["data"][key]
