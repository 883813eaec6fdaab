"""Trains a predictor from a recipe, on LightningCLI."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import torch
import yaml
from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from pydantic import NonNegativeInt
from torch import nn

from torchotfs._support.draws import TrialSeeds
from torchotfs.experiments.base import Table, with_metrics
from torchotfs.experiments.runner import Outcome
from torchotfs.files import checkpoints
from torchotfs.harness import plots
from torchotfs.harness.data import TrialData
from torchotfs.harness.folder import RunFolder
from torchotfs.harness.loop import Progress, no_progress, processes, quiet_lightning, stop_if_asked
from torchotfs.harness.module import PredictorModule
from torchotfs.harness.predictors import construct, from_scenario, import_class
from torchotfs.harness.report import write_report
from torchotfs.harness.scenario import Scenario
from torchotfs.harness.settings import Settings, refuse_unknown_arguments

TRAINER_DEFAULTS = {
    "logger": False,
    "max_epochs": 10,
    "gradient_clip_val": 1.0,
    "num_sanity_val_steps": 0,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}

SCENARIO_KEYS = (
    "delay_bins", "doppler_bins", "doppler_period", "pulse", "rolloff", "pdr_db",
    "training_length", "frames",
)  # fmt: skip
"""What training takes from its scenario. The channels and the noise are the curriculum's."""


class Training(Settings):
    """The keys of a training recipe.

    Attributes:
        model: Arguments of ``PredictorModule``. Its ``predictor`` has a ``class_path``.
        data: Arguments of ``TrialData``.
        trainer: Arguments of ``lightning.Trainer``. They may change when a run is resumed.
        seed: Of the first weights and of the data.
        start_from: A shipped name or a checkpoint whose weights are fine-tuned.
    """

    model: dict[str, Any]
    data: dict[str, Any] = {}
    trainer: dict[str, Any] = {}
    seed: NonNegativeInt = 0
    start_from: str | None = None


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
        cli, arguments, resolved = _configure(settings)
        trainer: Any = cli.trainer
        identity = json.loads(json.dumps(resolved))
        del identity["trainer"], identity["data"]["workers"]
        folder = RunFolder(out, name, resolved, identity, trainer.is_global_zero)
        module, last = cli.model, stack.enter_context(folder).path / "last.ckpt"
        if last.exists():
            checkpoints.read_checkpoint(last, resumable=True)
        elif (folder.path / "predictor.pt").exists():
            raise ValueError(f"{folder.path} holds a predictor.pt but no last.ckpt to go on from")
        elif settings.start_from:
            _load_weights(module.predictor, settings.start_from, cli.datamodule.scenario)

        keeper = _Keeper(folder, arguments, progress)
        others = [c for c in trainer.callbacks if type(c) is not ModelCheckpoint or c.monitor]
        board = TensorBoardLogger(folder.path, "training", "", default_hp_metric=False)
        trainer.callbacks, trainer.loggers = [*others, keeper], [board, *trainer.loggers]
        resume = last if last.exists() else None
        trainer.fit(module, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
        stop_if_asked(trainer)
        if not trainer.global_step:
            raise ValueError("trainer: these settings leave no training step")
        trainer.validate(module, datamodule=cli.datamodule, verbose=False)
        if not trainer.is_global_zero:
            return None

        folder.claim()
        checkpoints.save_predictor(folder.path / "predictor.pt", keeper.describe(module))
        figure = plots.draw(plots.Plot(name="error", x="distance", log="x"), module.rows)
        write_report(folder.path, resolved, module.rows, {"error": figure} if figure else {})
    table = Table("NMSPE (dB)", with_metrics(module.rows, "nmspe_db"), "method")
    return Outcome(folder.path, module.rows, [table] if table.rows else [])


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Layers draw their first weights from the global generator, so lend them a seeded one."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63)
        yield


def _configure(settings: Training) -> tuple[LightningCLI, dict[str, Any], dict[str, Any]]:
    """The command line with all parts built, the predictor's arguments, and the whole recipe."""
    parts = {"model": PredictorModule, "data": TrialData, "trainer": L.Trainer}
    for key, cls in parts.items():
        refuse_unknown_arguments(key, getattr(settings, key), cls)
    if "seed" in settings.data:
        raise ValueError("data.seed: set the recipe's own seed, which covers the data")
    predictor = settings.model.get("predictor")
    if not isinstance(predictor, dict) or not isinstance(predictor.get("class_path"), str):
        raise ValueError(f"model.predictor must have a class_path, got {predictor!r:.60}")
    cls = import_class(predictor["class_path"], nn.Module)
    refuse_unknown_arguments("model.predictor.init_args", predictor.get("init_args") or {}, cls)
    if str(settings.trainer.get("precision", 32)).removesuffix("-true") in ("16", "bf16", "64"):
        raise ValueError("trainer.precision must be 32-true or a mixed one")
    scenario = Scenario.parse(settings.data.get("scenario") or {})
    for key, value in scenario:
        if key not in SCENARIO_KEYS and value != Scenario.model_fields[key].default:
            raise ValueError(f"data.scenario.{key} has no effect on training; see data.curriculum")

    # A grid cannot be written in a recipe, so a class that takes one is built here.
    by_hand = bool(from_scenario(cls, scenario))
    model = settings.model | ({"predictor": {"class_path": "torchotfs.Hold"}} if by_hand else {})
    trainer = TRAINER_DEFAULTS | processes() | settings.trainer
    cli = _command_line(
        {"model": model, "data": settings.data | {"seed": settings.seed}, "trainer": trainer}
    )
    config = yaml.safe_load(cli.parser.dump(cli.config, skip_none=False))
    if by_hand:
        config["model"]["predictor"] = predictor
        cli.model.predictor = construct(cls, predictor.get("init_args") or {}, scenario)
    data = cli.datamodule
    data.curriculum.draw(scenario, TrialSeeds(0, (0,)))
    del config["data"]["seed"]
    config["data"] |= {
        k: getattr(data, k).model_dump(mode="json") for k in ("scenario", "curriculum")
    }
    resolved = settings.model_dump() | {"model": config["model"], "data": config["data"]}
    return cli, config["model"]["predictor"].get("init_args") or {}, resolved


def _command_line(arguments: dict[str, Any]) -> LightningCLI:
    try:
        return LightningCLI(
            PredictorModule,
            TrialData,
            args=arguments,
            run=False,
            save_config_callback=None,
            seed_everything_default=False,
            auto_configure_optimizers=False,
            parser_kwargs={"exit_on_error": False},
        )
    except (
        ArgumentError,
        TypeError,
        L.fabric.utilities.exceptions.MisconfigurationException,
    ) as error:
        raise ValueError(" ".join(str(error).split())[:300]) from error


def _load_weights(predictor: nn.Module, name: str, scenario: Scenario) -> None:
    cls = type(predictor)
    trained = checkpoints.load_predictor(name, cls, **from_scenario(cls, scenario))
    try:
        predictor.load_state_dict(trained.state_dict())
    except RuntimeError as error:
        raise ValueError(f"start_from: {name} was built with other init_args") from error


class _Keeper(L.Callback):
    """Saves ``last.ckpt`` after each epoch, with the predictor's description inside."""

    def __init__(self, folder: RunFolder, arguments: Mapping[str, Any], progress: Progress) -> None:
        self.folder, self.arguments, self.progress = folder, arguments, progress

    def describe(self, module: Any) -> dict[str, Any]:
        return checkpoints.describe(module.predictor, self.arguments, self.folder.recipe)

    def on_save_checkpoint(
        self, trainer: L.Trainer, module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["predictor"] = self.describe(module)

    def on_train_batch_end(
        self, trainer: L.Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.is_global_zero:
            self.progress("training", batch_idx + 1, int(trainer.num_training_batches))

    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        partial = self.folder.path / ".last.ckpt.partial"
        trainer.save_checkpoint(partial, weights_only=False)
        if trainer.is_global_zero:
            self.folder.claim()
            partial.replace(self.folder.path / "last.ckpt")
            self.progress("epochs", trainer.current_epoch + 1, trainer.max_epochs or 0)
