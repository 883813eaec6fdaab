import pytest
import torch

from tests.helpers import results, run, write_recipe
from torchotfs.cli import commands


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["evaluate", "paper/eficiency"], "did you mean paper/efficiency"),
        (["evaluate", "paper/horizon", "--tpnr", "3"], "did you mean tpnr_db"),
        (["evaluate", "paper/horizon", "--trials", "0"], "trials"),
        (["evaluate", "paper/horizon", "--trials", "1e12"], "1000000000, got"),
        (["evaluate", "compare/measured", "--trials", "1e12"], "1000000000, got"),
        (["evaluate", "compare/waterfall", "--trials", "1e12", "--min_errors", "null"], "trials"),
        (["evaluate", "compare/waterfall", "--search_trials", "1e12"], "1000000000, got"),
        (["evaluate", "paper/efficiency", "--tuning_trials", "1e12"], "1000000000, got"),
        (["evaluate", "applications/design", "--steps", "1e12"], "1000000000, got"),
        (["track", "cdl_c", "--length", "1e12"], "1000001, got"),
        (["track", "munich_30", "--repeats", "1e12"], "repeats must be"),
        (["train", "train/lstm", "--data.training_trials", "1e12"], "1000000000, got"),
        (["train", "train/lstm", "--data.validation_trials", "1e12"], "1000000000, got"),
        (["train", "train/lstm", "--trainer.max_epochs", "1e12"], "1000000000, got"),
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
        (["train", "train/lstm", "--model.targets", "[[5, 0]]"], "model.targets has no effect"),
        (["train", "train/lstm", "--model.mcs", "3"], "model.mcs has no effect"),
        (["train", "train/lstm", "--data.trials", "64"], "takes data.training_trials"),
        (["train", "train/lstm", "--data.split", "tuning"], "data.split has no effect"),
        (["train", "train/lstm", "--model.bits_per_symbol", "6"], "no effect with this loss"),
        (["train", "train/lstm", "--trainer.max_epochs", "0"], "no training step"),
        (["train", "lstm"], "did you mean train/lstm"),
        (["demo", "--channel", ""], "neither a file nor built in"),
        (["demo", "--channel", "VEH_A"], "did you mean veh_a"),
        (["demo", "--antennas", "2"], "one only"),
        (["demo", "--delay_bins", "80000"], "limit"),
        (["demo", "--pulse", "sinc", "--rolloff", "[0.5, 0.5]"], "rolloff has no effect"),
        (["demo", "--predictors.esprit.init_args.falback", "false"], "did you mean fallback"),
        (["demo", "--predictors.pilot.class_path", "torchotfs.Hold"], "own method"),
        (["demo", "--predictors.esprit.class_path", "torchotfs.Hold"], "needs another name"),
        (["track", "munich_30", "--snr_db", "7"], "from tpnr_db only"),
        (["evaluate", "compare/ofdm", "--interference", "true"], "Zak-OTFS alone"),
        (["train", "train/lstm", "--data.scenario", "{pulse: sinc, rolloff: [0, 0]}"], "rolloff"),
        (["demo", "--cases.a.trails", "3"], "cases.a: unknown key trails; did you mean trials"),
        (["demo", "--cases.a.batch_size", "3"], "no case can set it"),
        (["demo", "--training_length", "[4, 0]"], "at least 2 training frames"),
        (["demo", "--trainer.strategy", "ddp_spawn"], "use ddp"),
        (["evaluate", "paper/horizon", "--trials", "1:10"], "trials"),
        (["evaluate", "paper/horizon", "--mesh", "1e12"], "mesh"),
        (["evaluate", "paper/delay", "--methods", "[]", "--trials", "1"], "nothing to measure"),
        (["evaluate", "applications/design", "--methods", "esprit"], "runs no predictor"),
        (["train", "train/lstm", "--trainer.accumulate_grad_batches", "0"], "above zero"),
        (["train", "train/lstm", "--trainer.limit_val_batches", "0"], "above zero"),
        (["train", "train/lstm", "--trainer.gradient_clip_val", ".nan"], "finite"),
        (["train", "train/lstm", "--trainer.max_epochs", "-1"], "needs trainer.max_epochs"),
        (["train", "train/lstm", "--trainer.fast_dev_run", "true"], "would change the results"),
        (["train", "train/lstm", "--model.predictor.init_args.width", "1e6"], "width"),
        (["train", "train/lstm", "--data.curriculum.paths", "[1]"], "data.curriculum.paths"),
        (["predict", "taps.npz", "--to", "99999999999,0"], "limit"),
        (["demon"], "did you mean demo"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(tmp_path, capsys, words, cause):
    assert run(*words, "--out", tmp_path / "run") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "run").exists()


def test_a_folder_that_cannot_be_made_is_reported_before_any_work(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert run("demo", "--out", tmp_path / "file" / "run") == 2
    printed = capsys.readouterr()
    assert "cannot write to" in printed.err and not printed.out


def test_running_out_of_memory_gets_one_line_and_other_faults_their_traceback(monkeypatch, capsys):
    monkeypatch.setattr(commands, "run", lambda *_: torch.empty(2**60, dtype=torch.int8))
    assert run("demo") == 2 and "out of memory" in capsys.readouterr().err
    monkeypatch.setattr(commands, "run", lambda *_: torch.ones(2) @ torch.ones(3))
    with pytest.raises(RuntimeError):
        run("demo")


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        (["--figures", "[{name: a, x: tpnr}]"], "figure a: no row has tpnr; did you mean tpnr_db"),
        (["--figures", "[{name: a, x: n, metrics: nmse_db}]"], "did you mean nmspe_db"),
        (["--figures", "[{name: a, x: n, where: {m: 7}}]"], "no row belongs in it"),
        (["--show.n", "999"], "all are printed"),
        (["--cases.a.tpnr_db", "5", "--tpnr_db", "9"], "does not reach the cases"),
    ],
)
def test_a_key_that_misses_its_mark_gets_a_warning_and_the_run_is_kept(
    tmp_path, capsys, words, warning
):
    recipe = write_recipe(tmp_path, experiment="error", trials=1, training_length=3, figures=[])
    assert run("evaluate", recipe, *words, "--out", tmp_path / "run") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("torchotfs: warning") and warning in line and results(tmp_path / "run")


@pytest.mark.parametrize(
    ("words", "advised"),
    [
        (["predict", "a.npz", "--ahead", 1], {"--past"}),
        (["predict", "a.npz", "--to", "1,0"], set()),
        (["train", "train/lstm"], {"data.batch_size"}),
        (["demo"], {"batch_size"}),
    ],
)
def test_running_out_of_memory_advises_only_the_commands_keys(monkeypatch, capsys, words, advised):
    monkeypatch.setattr(commands, "run", lambda *_: torch.empty(2**60, dtype=torch.int8))
    assert run(*words) == 2
    said = set(capsys.readouterr().err.replace(",", "").split())
    assert said & {"--past", "batch_size", "data.batch_size"} == advised


def test_a_waterfall_that_its_errors_end_takes_any_number_of_trials(tmp_path):
    keys = {"channel": "awgn", "snr_db": -5, "methods": ["perfect"], "min_errors": 3, "figures": []}
    recipe = write_recipe(tmp_path, experiment="waterfall", trials=10**12, batch_size=2, **keys)
    assert run("evaluate", recipe, "--out", tmp_path / "run") == 0
    assert {int(x["trials"]) for x in results(tmp_path / "run") if x["method"] == "perfect"} == {3}
