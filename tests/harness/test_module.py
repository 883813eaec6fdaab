import pickle

import lightning as L
import pytest
import torch

import torchotfs as zak
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.data import TrialData
from torchotfs.harness.loop import Loop
from torchotfs.harness.module import PredictorModule
from torchotfs.harness.probes import ErrorProbe, Methods
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.trainer import DEFAULTS, quiet_lightning
from torchotfs.harness.training.run import train

SHORT = {"training_length": 8}


def test_trainer_test_measures_error_bler_and_efficiency():
    module = PredictorModule(zak.ESPRIT(), targets=[(5, 5), (100, 0)], mcs=2)
    with quiet_lightning():
        (logged,) = L.Trainer(**DEFAULTS).test(module, TrialData(trials=5), verbose=False)
    assert logged["test/nmspe_db/n=5,m=5"] < min(logged["test/nmspe_db/n=100,m=0"], -20)
    assert logged["test/bler/n=5,m=5"] == 0
    assert pickle.loads(pickle.dumps(module)).rows == module.rows
    assert logged["test/spectral_efficiency/n=5,m=5"] == pytest.approx(
        zak.NRCode(2, 2500).info_bits / 3600
    )


@pytest.mark.parametrize("options", [{"batch_size": 1}, {"batch_size": 3, "workers": 2}])
def test_results_do_not_depend_on_batches_or_workers(options):
    def measure(loop):
        probe = ErrorProbe(Methods({"esprit": zak.ESPRIT()}), [(9, 4)])
        rows = loop.measure(probe, Scenario(**SHORT), 7, "")
        return [x for row in rows for x in (row.value, row.low, row.high, row.trials)]

    assert measure(Loop(**options)) == pytest.approx(measure(Loop()), abs=1e-3)


def test_no_two_splits_or_epochs_share_a_trial():
    sizes = {"trials": 4, "training_trials": 4, "validation_trials": 4}
    data = TrialData(SHORT, **sizes)
    loaders = [data.train_dataloader(), data.train_dataloader(), data.val_dataloader()]
    loaders += [data.test_dataloader(), TrialData(SHORT, **sizes, split="tuning").test_dataloader()]
    loaders[1].sampler.set_epoch(1)
    first_gains = torch.cat([next(iter(loader)).channel.gain[:, 0].angle() for loader in loaders])
    assert len(first_gains.unique()) == 20


def test_training_draws_many_kinds_of_channel():
    batch = next(iter(TrialData(SHORT, batch_size=128).train_dataloader()))
    assert set((batch.channel.gain != 0).sum(-1).tolist()) == set(range(1, 11))
    assert batch.tpnr_db.min() < 7 and batch.tpnr_db.max() > 23
    assert len(batch.channel.delay[:, 1].unique()) == 128


def test_the_quick_model_of_the_estimate_matches_the_full_chain():
    veh_a = [{"channel": "veh_a", "max_doppler": 1e3, "tpnr_db": 18}]
    full, quick = (
        next(iter(TrialData(curriculum=keys, batch_size=12, channels=veh_a).train_dataloader()))
        for keys in ({"full_chain": True}, {})
    )
    window = full.seen.delay, full.seen.doppler
    truth = zak.EffectiveChannel(zak.Grid(), *window)(full.channel, full.frames)
    by_row = [(x.seen - truth).values.abs().square().mean((0, 1, 3)) for x in (full, quick)]
    assert 0 < (10 * (by_row[0] / by_row[1]).log10()).abs().max() < 0.5
    assert float(full.tap_var.mean() / quick.tap_var.mean()) == pytest.approx(1, abs=0.05)


class Gain(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, estimates, frames, targets, noise_var=None):
        held = zak.Hold()(estimates, frames, targets)
        return held.with_values(held.values * self.gain)


@pytest.mark.parametrize("loss", ["nmspe", "link"])
def test_both_losses_teach_a_predictor_to_keep_the_frame_it_has_seen(loss):
    scenario = {"training_length": 1, "delay_bins": 16, "doppler_bins": 8}
    data = TrialData(
        scenario, {"targets": [(0, 0)], "tpnr_db": (25, 25)}, training_trials=160, batch_size=4
    )
    module = PredictorModule(Gain(), loss, learning_rate=0.1)
    with quiet_lightning():
        L.Trainer(**DEFAULTS, max_epochs=1, limit_val_batches=0).fit(module, data)
    assert module.predictor.gain.item() == pytest.approx(1, abs=0.15)


class Watched(Gain):
    def forward(self, estimates, frames, targets, noise_var=None):
        self.seen = {*getattr(self, "seen", ()), estimates.values.dtype}
        return super().forward(estimates, frames, targets)


@pytest.mark.parametrize(
    ("loss", "channels"),
    [
        ("nmspe", None),
        ("link", None),
        ("nmspe", ["munich_30", {"channel": "epa", "form": "state"}]),
    ],
)
def test_64_true_trains_and_tests_in_double_precision_on_the_same_trials(loss, channels):
    def outcome(precision):
        scenario = {"training_length": 1, "delay_bins": 16, "doppler_bins": 8}
        sizes = {"trials": 2, "training_trials": 8, "validation_trials": 2, "batch_size": 2}
        data = TrialData(scenario, {"targets": [(1, 0)]}, **sizes, channels=channels)
        module = PredictorModule(Watched(), loss, learning_rate=0.1, targets=[(0, 0)], mcs=2)
        with quiet_lightning():
            trainer = L.Trainer(**DEFAULTS, max_epochs=1, precision=precision)
            trainer.fit(module, data)
            values = [row.value for row in module.rows]
            (logged,) = trainer.test(module, data, verbose=False)
        return module.predictor, [*values, logged["test/nmspe_db/n=0,m=0"]]

    (_, expected), (predictor, values) = outcome("32-true"), outcome("64-true")
    assert predictor.seen == {torch.complex128} and predictor.gain.dtype == torch.float64
    assert values == pytest.approx(expected, abs=1e-2)


def test_a_network_trained_in_double_precision_is_saved_and_loads(tmp_path):
    data = {"training_trials": 2, "validation_trials": 2, "scenario": {"training_length": 4}}
    keys = {"data": data, "trainer": {"max_epochs": 1, "precision": "64-true"}}
    train(load_recipe("train/lstm", keys), tmp_path)
    stored = torch.load(tmp_path / "predictor.pt")["weights"]
    for name, weight in zak.load_predictor(tmp_path / "predictor.pt").named_parameters():
        assert stored[name].dtype == torch.float64
        assert torch.equal(weight, stored[name].to(weight.dtype))


def test_bf16_true_is_refused_with_its_cause_before_the_weights_are_rounded():
    module = PredictorModule(Gain())
    with quiet_lightning(), pytest.raises(ValueError, match=r"taps are complex.*bf16-mixed"):
        L.Trainer(**DEFAULTS, max_epochs=1, precision="bf16-true").fit(module, TrialData(SHORT))
    assert module.predictor.gain.dtype == torch.float32
