import subprocess
import sys

import pytest

from tests.helpers import results, run, value, write_recipe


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


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["evaluate", "paper/eficiency"], "did you mean paper/efficiency"),
        (["evaluate", "paper/horizon", "--tpnr", "3"], "did you mean tpnr_db"),
        (["evaluate", "paper/horizon", "--trials", "0"], "trials"),
        (["evaluate", "paper/horizon", "--tpnr_db", "[]"], "tpnr_db"),
        (["evaluate", "paper/horizon", "--tpnr_db", ".nan"], "finite"),
        (["evaluate", "paper/horizon", "--tpnr_db"], "needs a value"),
        (["evaluate", "paper/horizon", "--methods", "espirit"], "did you mean esprit"),
        (["evaluate", "paper/horizon", "--max_delay", "2.5"], "delay period"),
        (["evaluate", "paper/horizon", "--trainer.device", "2"], "did you mean devices"),
        (["evaluate", "paper/horizon", "--predictors.a.class_path", "no.Such"], "no.Such"),
        (["evaluate", "train/lstm"], "torchotfs train"),
        (["train", "paper/horizon"], "torchotfs evaluate"),
        (["train", "train/lstm", "--model.learning_rat", "1"], "did you mean learning_rate"),
        (["train", "train/lstm", "--model.loss", "mse"], "loss"),
        (
            ["train", "train/lstm", "--model.predictor", "{class_path: torchotfs.Hold}"],
            "no parameters",
        ),
        (["demo", "--to", "60"], "N,M"),
        (["demo", "--seed", "-1"], "seed"),
        (["demo", "--channel", "missing.npz"], "missing.npz"),
        (["demo", "--trials", "true"], "not a switch"),
        (["demo", "--predictors.esprt.init_args.fallback", "false"], "did you mean esprit"),
        (["demo", "--predictors.esprit.init_args.fallback", "flase"], "true or false"),
        (["demo", "--predictors.a.class_path", "torch.nn.Identity"], "forward must take"),
        (["demo", "--trainer.limit_test_batches", "1"], "would change the results"),
        (["demo", "--channel", "munich_30", "--max_doppler", "5"], "holds given paths"),
        (["train", "train/lstm", "--data.scenario.channel", "etu"], "no effect"),
        (["train", "train/lstm", "--trainer.max_epochs", "0"], "no training step"),
        (["demon"], "did you mean demo"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(tmp_path, capsys, words, cause):
    assert run(*words, "--out", tmp_path / "run") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not list(tmp_path.glob("run/*.*"))


def test_a_folder_that_cannot_be_made_is_reported_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert run("demo", "--out", tmp_path / "file" / "run") == 2
    printed = capsys.readouterr()
    assert "cannot write to" in printed.err and not printed.out


def test_a_label_stays_text_in_the_terminal(tmp_path, capsys):
    cases = {"[/bold]\x1b[2J": {}, "plain": {}}
    recipe = write_recipe(
        tmp_path, experiment="error", trials=1, training_length=3, cases=cases, figures=[]
    )
    assert run("evaluate", recipe, "--out", tmp_path / "run") == 0
    assert "[/bold]\\x1b[2J" in capsys.readouterr().out


def test_import_and_help_load_no_heavy_library():
    script = (
        "import sys, contextlib; from torchotfs.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "print({'sionna', 'lightning', 'matplotlib', 'scipy', 'h5py'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "evaluate" in printed and printed.endswith("set()\n")
