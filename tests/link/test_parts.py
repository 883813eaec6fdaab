"""A link is made of the parts that it is given, those in the manual among them."""

import importlib
import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn, results, run, value, veh_a
from tests.test_docs import ROOT, blocks
from torchotfs import harness
from torchotfs.receiver.equalisation.lmmse import equalise_streams

GRID, FRAMES = zak.Grid(24, 24, 60e3), [(0, 0)]
PILOT, PATHS = zak.PointPilot(GRID, max_doppler=1e3), veh_a(2).normalized()
PAIRS = zak.between_arrays(PATHS, *randn(2, 2, 6).real, receivers=2, transmitters=2)


@pytest.fixture(scope="module")
def manual():
    names = {"__name__": "example"}
    exec("\n".join(blocks(ROOT / "docs" / "extending.md", "python")), names)
    return names


def received(link, paths=PATHS):
    sent = randn(2, 1, link.num_symbols).sgn()
    return link.send(paths, FRAMES, sent, seed=1), sent


class Under(zak.Layout):
    def pilot(self, like):
        return randn(*self.grid.shape, seed=7).sgn().to(like) * 0.5**0.5


def test_the_manuals_parts_together_deliver_the_bits(manual):
    assert manual["crc_ok"].all() and torch.equal(manual["decoded"].long(), manual["bits"])


def test_the_manuals_estimator_finds_the_taps_and_the_noise(manual):
    link = zak.Link(PILOT, 15, estimator=manual["Correlator"](PILOT))
    estimate = link.sound(PATHS, FRAMES, seed=0)
    assert db(estimate.taps, link.perfect(PATHS, FRAMES).taps) < -15
    assert 0.7 < estimate.noise_var.mean() / link.noise_var < 3


def test_the_manuals_equaliser_gives_what_lmmse_does_with_a_variance_per_symbol(manual):
    ours, theirs = zak.Link(PILOT, 20), zak.Link(PILOT, 20, equaliser=manual["Dense"](GRID))
    y, belief = received(ours)[0], ours.perfect(PATHS, FRAMES)
    x, variance = ours.equalise(y, belief)
    each = theirs.equalise(y, belief, zak.QAM(2))[1]
    assert each.shape == x.shape and each.std(-1).min() > 0
    assert db(theirs.equalise(y, belief)[0], x) < -40
    assert db(theirs.equalise(y, belief)[1].mean(-1, keepdim=True), variance) < -30
    assert db(theirs.expected_sinr(belief), ours.expected_sinr(belief)) < -20


def test_the_manuals_pulse_passes_a_path_on_a_bin_as_one_tap(manual):
    grid = zak.Grid(24, 24, pulse=manual["Ramps"]())
    taps = zak.EffectiveChannel(grid)(zak.Paths([1.0], [0.0], [0.0]), FRAMES)[0]
    assert db(taps, zak.Taps(torch.ones(1, 1), range(1), range(1))) < -35


def test_the_manuals_parts_join_a_recipe_on_the_same_channels_and_noise(tmp_path, monkeypatch):
    for text in blocks(ROOT / "docs" / "extending.md", r"\w+"):
        (tmp_path / text.split()[1]).write_text(text, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    assert run("evaluate", "my_waterfall.yaml", "--snr_db", 15, "--out", "run") == 0
    lines = results(tmp_path / "run")
    ours, dense, island = (value(lines, name, "ber") for name in ("pilot", "dense", "island"))
    assert ours > 0 and dense == pytest.approx(ours, rel=0.05) and island < 0.05


@pytest.mark.parametrize(
    "path", ["experiments.base.Experiment", "harness.metrics.Quantity", "harness.probes.Probe"]
)
def test_the_first_manuals_imports_still_work(path):
    module, _, name = f"torchotfs.{path}".rpartition(".")
    assert issubclass(getattr(importlib.import_module(module), name), getattr(harness, name))


def test_any_layout_spends_the_frames_energy_and_has_its_pilot_cancelled(manual):
    for layout in Under(GRID), manual["Island"](GRID):
        link = zak.Link(layout, 50)
        y, sent = received(link)
        assert layout.has_pilot and layout(sent).abs().square().mean() == pytest.approx(1, abs=0.05)
        assert db(link.equalise(y, link.perfect(PATHS, FRAMES))[0], sent) < -25


def test_a_layout_names_the_estimator_of_a_pilot_under_its_data(manual):
    class Named(Under):
        def estimator(self):
            return manual["Correlator"](self)

    link = zak.Link(zak.Layout(GRID), 30)
    link.layout = Named(GRID)
    error = db(link.sound(PATHS, FRAMES, seed=0).taps, link.perfect(PATHS, FRAMES).taps)
    # The data, and the pilot's own side lobes, each add 1/MN to every one of 8 × 13 taps.
    assert error == pytest.approx(10 * math.log10(2 * 8 * 13 / GRID.size), abs=1)


def test_an_overriding_estimator_is_called_and_sees_the_same_noise_as_ours():
    class Doubling(zak.PilotEstimator):
        def forward(self, y):
            return super().forward(2 * y)

    link = zak.Link(PILOT, 10)
    ours = link.sound(PATHS, FRAMES, seed=3).taps.values
    for part in Doubling(PILOT), lambda y: zak.PilotEstimator(PILOT)(2 * y):
        link.estimator = part
        assert link.estimator is part
        assert torch.allclose(link.sound(PATHS, FRAMES, seed=3).taps.values, 2 * ours)
    link.estimator = None
    assert link.estimator.layout is PILOT


def test_a_parts_weights_train_with_the_link():
    class Scaled(zak.PilotEstimator):
        def forward(self, y):
            return super().forward(y * self.gain)

    part = Scaled(PILOT)
    part.gain = torch.nn.Parameter(torch.ones(()))
    link = zak.Link(PILOT, 20, estimator=part)
    link.equalise(received(link)[0])[0].abs().sum().backward()
    assert dict(link.named_parameters())["estimator.gain"].grad != 0


def test_several_streams_go_through_parts_that_know_of_them():
    ours = zak.MimoLink(PILOT, 20, 2)

    def estimator(y):
        belief = ours.believe(y)
        return zak.Estimate(belief.taps, 0.0, belief.taps, belief.error, belief.noise_var)

    def equaliser(y, taps, noise_var, guard):
        x, variance = equalise_streams(GRID, y, taps, noise_var[..., 0, 0, 0], guard)
        return -x, variance

    estimator.streams = equaliser.streams = 2
    theirs, y = zak.MimoLink(PILOT, 20, 2, estimator, equaliser), received(ours, PAIRS)[0]
    belief = theirs.believe(y)
    assert torch.allclose(theirs.equalise(y)[0], -ours.equalise(y)[0])
    assert torch.allclose(theirs.expected_sinr(belief), ours.expected_sinr(belief))
    assert not theirs.sound(PAIRS, FRAMES, seed=0).tap_var.any()


def test_a_tracker_decodes_with_the_parts_that_it_is_given(manual):
    code, tracker = zak.NRCode(2, PILOT.num_symbols), zak.Tracker(PILOT)
    y = zak.Link(PILOT, 20).send(PATHS, FRAMES, code.encode(torch.ones(1, code.info_bits)), seed=0)
    tracker.estimator = manual["Correlator"](PILOT)
    assert tracker(y[:, 0], len(PILOT.guard), 2).crc_ok.all()
    tracker.equaliser = lambda y, taps, noise_var, guard: (randn(*y.shape), 1.0)
    assert not tracker(y[:, 0], len(PILOT.guard), 2).crc_ok.any()
    tracker.estimator = lambda y: None
    with pytest.raises(ValueError, match="<lambda> returns must be an Estimate"):
        tracker(y[:, 0], len(PILOT.guard), 2)


def test_assigning_a_layout_or_known_symbols_changes_the_frames():
    link, precoded = zak.MimoLink(zak.Layout(GRID), 20, 2), zak.PrecodedLink(GRID, 20)
    link.layout, precoded.known_symbols = PILOT, 6
    assert link.num_symbols == 2 * PILOT.num_symbols and link.estimator.layout is PILOT
    assert precoded.detect(randn(24, 24))[0].shape == (precoded.num_symbols,) == (570,)


@pytest.mark.parametrize(
    ("kind", "name", "new", "message"),
    [
        ("link", "grid", zak.Grid(), "cannot take the grid"),
        ("link", "num_symbols", 5, "assign a layout"),
        ("link", "noise_var", 0.1, "assign tpnr_db"),
        ("link", "layout", zak.Layout(zak.Grid()), "the link's grid"),
        ("link", "equalizer", zak.LMMSE(GRID), "did you mean equaliser"),
        ("link", "equaliser", zak.LMMSE(zak.Grid()), "LMMSE was built for another grid"),
        ("link", "estimator", zak.PilotEstimator, "got the class PilotEstimator"),
        ("mimo", "streams", 3, "cannot take the streams"),
        ("mimo", "interference", True, "does not model interference"),
        ("mimo", "equaliser", torch.nn.Identity(), "Identity cannot serve"),
        ("mimo", "layout", Under(GRID), "Under does not say where"),
        ("precoded", "equaliser", zak.LMMSE(GRID), "cannot take the equaliser LMMSE"),
        ("tracker", "layout", Under(GRID), "must be a PointPilot, got Under"),
        ("tracker", "grid", GRID, "assign a layout"),
    ],
)
def test_what_cannot_take_effect_is_refused(kind, name, new, message):
    owner = {
        "link": lambda: zak.Link(PILOT, 20),
        "mimo": lambda: zak.MimoLink(PILOT, 20, 2),
        "precoded": lambda: zak.PrecodedLink(GRID, 20),
        "tracker": lambda: zak.Tracker(PILOT),
    }[kind]()
    with pytest.raises(ValueError, match=message):
        setattr(owner, name, new)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"equaliser": lambda y, *_: y}, "<lambda> must return"),
        ({"equaliser": lambda y, *_: (y.flatten(-2), 1.0)}, "symbols of .* must have shape"),
        ({"equaliser": lambda y, *_: (y * torch.nan, 1.0)}, "<lambda> must be finite"),
        ({"equaliser": lambda y, *_: (y, -1.0)}, "<lambda> must not be negative"),
        ({"equaliser": lambda y, *_: (y, torch.ones(7))}, "error_var of .* must have shape"),
        ({"estimator": lambda y: zak.PilotEstimator(PILOT)(y[0])}, "must have the batch shape"),
        ({"estimator": lambda y: zak.Estimate.of(y, 1.0, 1.0)}, "taps must be Taps"),
        ({"estimator": zak.PilotEstimator(zak.PointPilot(GRID, pdr_db=3))}, "another pilot"),
    ],
)
def test_a_faulty_part_is_named(parts, message):
    link = zak.Link(PILOT, 20, **parts)
    with pytest.raises(ValueError, match=message):
        link.equalise(received(link)[0])


def test_the_estimators_weights_come_before_the_equalisers_as_a_stored_optimiser_expects():
    estimator, equaliser = torch.nn.PReLU(), torch.nn.PReLU()
    link = zak.Link(zak.Layout(zak.Grid()), 10, estimator=estimator, equaliser=equaliser)
    assert list(dict(link.named_parameters())) == ["estimator.weight", "equaliser.weight"]
