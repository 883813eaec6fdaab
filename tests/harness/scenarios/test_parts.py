import re
import sys

import pytest

from tests.helpers import results, run, value, write_recipe
from torchotfs.harness.runner import evaluate

SOURCE = """
import torch
import torchotfs as zak
from torchotfs.harness import Experiment, Probe

class Turned(zak.LMMSE):
    def __init__(self, grid, turn=-1):
        super().__init__(grid)
        self.turn = turn

    def forward(self, *inputs):
        symbols, variance = super().forward(*inputs)
        return symbols * self.turn, variance

class Narrow(zak.PointPilot):
    def __init__(self, grid, max_doppler):
        super().__init__(grid, 0.0, max_doppler)

class Wide(zak.RRC):
    pass

class Few:
    max_delay = 1e-6

    def draw(self, batch, max_doppler, generator):
        count = int(torch.randint(1, 4, (), generator=generator))
        gain = torch.randn(batch, count, dtype=torch.complex64, generator=generator)
        return zak.Paths(gain / count**0.5, torch.linspace(0, 1e-6, count), torch.zeros(count))

class Raises(torch.nn.Module):
    max_delay = 0.0

    def __init__(self, error="ValueError", at_once=False):
        super().__init__()
        self.error = __builtins__[error]
        if at_once:
            self.forward()

    def forward(self, *inputs, **keywords):
        raise self.error("my own fault")

    draw = forward

class Stops(Raises, Probe):
    pass

class Asks(Experiment):
    def measure(self, scenario, loop):
        return loop.measure(Stops("StopIteration"), scenario, 2, "asking")
"""
LINE = SOURCE.split("\n").index('        raise self.error("my own fault")') + 1
SMALL = {"delay_bins": 24, "doppler_bins": 16, "trials": 3, "figures": []}
WATERFALL = SMALL | {"experiment": "waterfall", "snr_db": 10}
TRAINED = {"training_length": 1, "methods": ["hold"]}


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "own_parts.py"
    sys.modules.pop("own_parts", None)


@pytest.mark.parametrize("experiment", ["waterfall", "pulses"])
def test_a_link_meets_the_same_channels_and_noise_as_our_methods(experiment, tmp_path):
    same = {"class_path": "own_parts.Turned", "init_args": {"turn": 1}}
    links = {
        "same": {"equaliser": same},
        "same_hold": {"equaliser": same, "belief": "hold"},
        "turned_perfect": {"equaliser": "own_parts.Turned", "belief": "perfect"},
        "narrow": {"layout": "own_parts.Narrow"},
    }
    keys = TRAINED | {"experiment": experiment, "methods": ["pilot", "perfect", "hold"]}
    keys |= {"leakage_trials": 0} if experiment == "pulses" else {}
    outcome = evaluate(WATERFALL | keys | {"links": links, "target": [0, 0]}, tmp_path / "a")
    ber = {row.method: row.value for row in outcome.rows if row.metric == "ber"}
    assert ber["same"] == ber["pilot"] != ber["narrow"]
    assert ber["same_hold"] == ber["hold"]
    assert ber["turned_perfect"] == pytest.approx(1 - ber["perfect"])
    assert "narrow: layout own_parts.Narrow, taps from pilot" in outcome.heading


def test_efficiency_decodes_a_link_beside_ours(tmp_path):
    keys = {"experiment": "efficiency", "methods": ["pilot"], "snr_db": 20}
    evaluate(SMALL | keys | {"links": {"mine": {"equaliser": "own_parts.Turned"}}}, tmp_path / "a")
    assert [value(results(tmp_path / "a"), name, "bler") for name in ("pilot", "mine")] == [0, 1]


def test_classes_label_their_rows_and_count_by_content(module, tmp_path, capsys):
    keys = {"pulse": ["rrc", "own_parts.Wide"], "cases": {"a": {"channel": "own_parts.Few"}}}
    words = ["evaluate", write_recipe(tmp_path, **WATERFALL, **keys), "--out", "a"]
    words += ["--equaliser", "own_parts.Turned", "--equaliser.init_args.turn", 1]
    assert run(*words) == 0
    assert (
        "With channel own_parts.Few, equaliser own_parts.Turned(turn=1)" in capsys.readouterr().out
    )
    lines = results(tmp_path / "a")
    assert {line["equaliser"] for line in lines} == {"own_parts.Turned(turn=1)"}
    assert {line["pulse"] for line in lines} == {"rrc", "own_parts.Wide"}
    assert run("evaluate", "a/recipe.yaml", "--batch_size", 1, "--out", "b") == 0
    assert results(tmp_path / "b") == lines
    module.write_text(SOURCE + "# Edited.\n")
    assert run(*words) == 2
    assert "contents of its files" in capsys.readouterr().err


@pytest.mark.parametrize("key", ["estimator", "equaliser"])
@pytest.mark.parametrize(
    "keys",
    [
        {"experiment": "comparison"} | TRAINED,
        {"experiment": "allocation", "training_length": 1},
        {"experiment": "design", "steps": 1},
        {"experiment": "tracking", "channel": "munich_30", "length": 1, "methods": "tracked"},
    ],
    ids=lambda keys: keys["experiment"],
)
def test_a_fault_in_a_part_stops_every_experiment_that_calls_it(keys, key, tmp_path):
    with pytest.raises(ValueError, match="my own fault"):
        evaluate({"trials": 1, key: "own_parts.Raises"} | keys, tmp_path / "a")


def raising(**arguments):
    return {"class_path": "own_parts.Raises", "init_args": arguments}


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": raising()},
        {"estimator": raising(error="TypeError", at_once=True)},
        {"equaliser": raising(error="KeyError")},
        {"equaliser": raising(error="SystemExit")},
        {"channel": raising(error="OSError")},
        {"predictors": {"mine": raising()}, "training_length": 1},
        {"estimator": raising(error="StopIteration"), "workers": 1} | TRAINED,
        {"experiment": "own_parts.Asks"},
    ],
)
def test_an_error_in_a_users_class_is_one_line_with_its_place(keys, module, tmp_path, capsys):
    assert run("evaluate", write_recipe(tmp_path, **WATERFALL | keys)) == 2
    place = rf"torchotfs: error: {re.escape(str(module))}, line {LINE}: \w+: '?my own fault'?\n"
    assert re.fullmatch(place, capsys.readouterr().err)


@pytest.mark.parametrize("text", ["\n1 / 0\n", "\ndef broken(:\n", "\nimport no_such_module\n"])
def test_a_module_that_cannot_be_imported_shows_its_line(text, module, capsys):
    module.write_text(text)
    assert run("evaluate", "compare/waterfall", "--pulse", "own_parts.Wide") == 2
    assert f"{module}, line 2: " in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"links": {"pilot_tuned": {}}}, "has that name"),
        ({"links": {"mine": {"belief": "perfect"}}}, "must hold `perfect`"),
        ({"links": {"mine": {"belief": "hold"}}}, "no method of this run"),
        ({"links": {"a_perfect": {"belief": "perfect", "estimator": "pilot"}}}, "no effect"),
        ({"layout": "own_parts.Narrow", "methods": "pilot_tuned"}, "must take that argument"),
        ({"equaliser": "lmse"}, "did you mean lmmse"),
    ],
)
def test_a_part_that_would_mislead_or_do_nothing_is_refused(keys, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        evaluate(WATERFALL | keys, tmp_path / "a")
