"""Trains a predictor from a recipe, saving epoch by epoch."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning.pytorch.callbacks import Checkpoint, Timer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

from torchotfs._support import draws
from torchotfs.files import checkpoints, provenance
from torchotfs.harness.experiment import Table, with_metrics
from torchotfs.harness.loop import Progress, no_progress
from torchotfs.harness.runner import Outcome
from torchotfs.harness.scenarios.predictors import from_scenario
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.trainer import quiet_lightning
from torchotfs.harness.training.curve import CURVE, Curve
from torchotfs.harness.training.recipe import Training, build, defaults
from torchotfs.report import plots
from torchotfs.report.folder import RunFolder
from torchotfs.report.plot_settings import Plot
from torchotfs.report.writer import write_report

MAY_CHANGE = (
    "max_epochs", "max_steps", "max_time", "accelerator", "devices", "num_nodes", "strategy",
    "logger", "profiler", "log_every_n_steps", "enable_progress_bar", "enable_model_summary",
    "default_root_dir",
)  # fmt: skip
"""Keys of ``trainer`` with which a run can be resumed: for longer, or on other hardware."""

PLOT = Plot(name="error", x="distance", log="x")


def train(
    recipe: Mapping[str, Any],
    out: Path | None = None,
    name: str = "run",
    progress: Progress = no_progress,
) -> Outcome | None:
    """Train, or go on from the folder's ``last.ckpt``. Only the main process gets the outcome."""
    if "experiment" in recipe:
        raise ValueError("this recipe is an experiment: run it with `torchotfs evaluate`")
    settings = Training.parse(recipe)
    with quiet_lightning(), _seeded(settings.seed), ExitStack() as stack:
        parts = build(settings)
        module, trainer = parts.module, parts.trainer
        identity = _identity(parts.recipe)
        if parts.data.mixture and parts.data.mixture.gathered:
            identity["its files"] = parts.data.mixture.gathered
        writer, figures = trainer.is_global_zero, [PLOT.name, CURVE.name]
        folder = RunFolder(out, name, parts.recipe, identity, writer, figures, defaults())
        last = _for_lightning(stack.enter_context(folder).path) / "last.ckpt"
        if last.exists():
            checkpoints.read_checkpoint(last, resumable=True)
        elif (folder.path / "predictor.pt").exists():
            raise ValueError(f"{folder.path} holds a predictor.pt but no last.ckpt to go on from")
        elif settings.start_from:
            _load_weights(module.predictor, settings.start_from, parts.data.scenario)

        earlier = last if last.exists() else settings.start_from
        trained_on = provenance.trained_on(earlier) if earlier else []
        trained_on += parts.data.mixture.trained_on if parts.data.mixture else []
        keeper = _Keeper(folder, progress, trained_on)
        board = TensorBoardLogger(last.parent, "training", "", default_hp_metric=False)
        trainer.callbacks.extend([keeper.curve, keeper])  # type: ignore[attr-defined]
        trainer.loggers = [board, *trainer.loggers]
        if trainer.is_global_zero and not Path(board.log_dir).exists():
            stack.callback(_remove_if_untrained, Path(board.log_dir), trainer)
        resume = last if last.exists() else None
        if settings.start_from and not resume:
            trainer.validate(module, datamodule=parts.data, verbose=False)
        trainer.fit(module, datamodule=parts.data, ckpt_path=resume, weights_only=True)
        if not trainer.global_step:
            raise ValueError("trainer: these settings leave no training step")
        trainer.validate(module, datamodule=parts.data, verbose=False)
        if not trainer.is_global_zero:
            return None

        folder.claim()
        checkpoints.write_checkpoint(folder.path / "predictor.pt", keeper.describe(module))
        keeper.curve.write(folder.path)
        drawn = plots.draw(PLOT, module.rows), plots.draw(CURVE, keeper.curve.rows)
        shown = {name: figure for name, figure in zip(figures, drawn, strict=True) if figure}
        write_report(folder.path, parts.recipe, module.rows, shown)
    titles = {"nmspe_db": "NMSPE (dB)", "nmse_db": "NMSE (dB)"}
    tables = [Table(title, with_metrics(module.rows, x), "method") for x, title in titles.items()]
    return Outcome(folder.path, module.rows, [table for table in tables if table.rows])


def _for_lightning(folder: Path) -> Path:
    """``folder`` in a form that Lightning, which reads paths as URLs, takes to be the same."""
    if "::" in str(folder.absolute()):
        raise ValueError(f"Lightning cannot write to {folder.absolute()}, a path with '::' in it")
    return folder.absolute()


def _remove_if_untrained(curves: Path, trainer: L.Trainer) -> None:
    """A run that was refused leaves nothing behind."""
    if not trainer.global_step:
        shutil.rmtree(curves, ignore_errors=True)


def _identity(recipe: Mapping[str, Any]) -> dict[str, Any]:
    trainer = {key: x for key, x in recipe["trainer"].items() if key not in MAY_CHANGE}
    data = {key: x for key, x in recipe["data"].items() if key != "workers"}
    return {**recipe, "trainer": trainer, "data": data}


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Lend layers a seeded global generator for their first weights, and undo torch's flags."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        try:
            yield
        finally:
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)


def _load_weights(predictor: nn.Module, name: str, scenario: Scenario) -> None:
    cls = type(predictor)
    trained = checkpoints.load_predictor(name, cls, **from_scenario(cls, scenario))
    try:
        predictor.load_state_dict(trained.state_dict())
    except RuntimeError as error:
        raise ValueError(f"start_from: {name} was built with other init_args") from error


class _Keeper(Checkpoint):
    """Saves ``last.ckpt`` after each epoch, with the predictor's description inside.

    As a ``Checkpoint`` it runs after early stopping, and so sees its verdict.
    """

    def __init__(
        self, folder: RunFolder, progress: Progress, trained_on: list[provenance.TrainedOn]
    ) -> None:
        self.folder, self.progress, self.curve = folder, progress, Curve()
        self.records = {provenance.KEY: [part.model_dump() for part in dict.fromkeys(trained_on)]}

    def describe(self, module: Any) -> dict[str, Any]:
        recipe = self.folder.recipe
        arguments = recipe["model"]["predictor"]["init_args"]
        return checkpoints.describe(module.predictor, arguments, recipe) | self.records

    def on_save_checkpoint(
        self, trainer: L.Trainer, module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["predictor"] = self.describe(module)
        # A run that is only out of time may be given more.
        timers = [c for c in trainer.callbacks if isinstance(c, Timer)]  # type: ignore[attr-defined]
        out_of_time = any((timer.time_remaining() or 0) < 0 for timer in timers)
        checkpoint["stopped"] = trainer.should_stop and not out_of_time

    def on_load_checkpoint(
        self, trainer: L.Trainer, module: Any, checkpoint: dict[str, Any]
    ) -> None:
        for name, most, done in (
            ("max_epochs", trainer.max_epochs, checkpoint["epoch"] + 1),
            ("max_steps", trainer.max_steps, checkpoint["global_step"]),
        ):
            if most is not None and 0 <= most < done:
                raise ValueError(f"trainer.{name} is less than the {done} that this run has done")
        trainer.should_stop = bool(checkpoint.get("stopped"))

    def on_train_epoch_start(self, trainer: L.Trainer, module: Any) -> None:
        # No checkpoint holds the generator that dropout draws from.
        place = f"epoch {trainer.current_epoch} of process {trainer.global_rank}"
        torch.default_generator.manual_seed(draws.fork_seed(self.folder.recipe["seed"], place))

    def on_train_batch_end(
        self, trainer: L.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.is_global_zero:
            self.progress("training", batch_idx + 1, int(trainer.num_training_batches))

    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        partial = _for_lightning(self.folder.path) / ".last.ckpt.partial"
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            self.folder.claim()
            partial.replace(self.folder.path / "last.ckpt")
            self.curve.write(self.folder.path)
            self.progress("epochs", trainer.current_epoch + 1, max(trainer.max_epochs or 0, 0))
