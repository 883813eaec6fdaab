import subprocess
import sys

import pytest

from tests.helpers import results, run, value, write_recipe
from torchotfs.cli import commands


def test_the_demo_decodes_far_frames_and_draws_its_picture(tmp_path, capsys):
    assert run("demo", "--trials", 8, "--out", tmp_path) == 0
    lines, printed = results(tmp_path), capsys.readouterr().out
    assert value(lines, "esprit", "nmspe_db", n=60, m=60) < -15
    assert value(lines, "esprit", "spectral_efficiency") > value(
        lines, "pilot", "spectral_efficiency"
    )
    assert all(word in printed for word in ("NMSPE", "MCS", "BLER", "Efficiency", "perfect"))
    assert (tmp_path / "demo.png").exists() and list(tmp_path.glob("events.out.tfevents.*"))


def test_on_ray_traced_paths_the_demo_looks_five_frames_ahead(tmp_path, shared):
    flags = "--trials", 4, "--methods", "[esprit]", "--out", tmp_path
    assert run("demo", "--channel", shared / "paths_munich.npz", *flags) == 0
    assert value(results(tmp_path), "esprit", "nmspe_db", n=5, m=0) < -5


@pytest.mark.parametrize(("channel", "trials"), [("munich_30", 8), ("etu", None)])
def test_the_demo_takes_fewer_trials_where_fits_are_slow(monkeypatch, channel, trials):
    asked = {}
    monkeypatch.setattr(commands, "_experiment", lambda name, out, flags, keys: asked.update(keys))
    assert run("demo", "--channel", channel) == 0 and asked.get("trials") == trials


def test_a_label_stays_text_in_the_terminal(tmp_path, capsys):
    cases = {"[/bold]\x1b[2J": {}, "plain": {}}
    recipe = write_recipe(
        tmp_path, experiment="error", trials=1, training_length=3, cases=cases, figures=[]
    )
    assert run("evaluate", recipe, "--out", tmp_path / "run") == 0
    assert "[/bold]\\x1b[2J" in capsys.readouterr().out


def test_help_loads_no_torch_and_the_public_names_no_other_heavy_library():
    script = (
        "import sys, contextlib; from torchotfs.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "print('torch' in sys.modules)\n"
        "from torchotfs import *\n"
        "print({'sionna', 'lightning', 'matplotlib', 'scipy', 'h5py'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "evaluate" in printed and printed.endswith("False\nset()\n")
