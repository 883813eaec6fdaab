"""The one Monte-Carlo loop: ``Trainer.test`` on a probe."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import lightning as L
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from torchotfs.harness.data import TrialData
from torchotfs.harness.metrics import Row
from torchotfs.harness.module import PredictorModule
from torchotfs.harness.probes import Probe
from torchotfs.harness.scenario import Scenario
from torchotfs.harness.settings import refuse_unknown_arguments

T = TypeVar("T")
Progress = Callable[[str, int, int], None]
"""Is told the name of a task, how much of it is done, and its size."""

QUIET_TRAINER = {
    "logger": False,
    "inference_mode": False,  # A predictor may use autograd inside.
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def processes() -> dict[str, int]:
    """The trainer's default layout: one process, or all that ``torchrun`` has started."""
    local = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    nodes = int(os.environ.get("GROUP_WORLD_SIZE", 1))
    return {"devices": local, "num_nodes": nodes}


def no_progress(task: str, done: int, total: int) -> None:
    """Show nothing."""


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and advice, which repeat at every pass of a sweep."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        except SystemExit as stop:
            # Lightning answers Ctrl-C and SIGTERM by exiting, the latter as if all were well.
            if isinstance(stop.__context__, KeyboardInterrupt) or isinstance(
                stop, SIGTERMException
            ):
                raise KeyboardInterrupt from None
            raise
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def stop_if_asked(trainer: L.Trainer) -> None:
    """Act on a SIGTERM that came during the last batch, which Lightning would forget."""
    if trainer.received_sigterm:
        raise KeyboardInterrupt


class Loop:
    """Measures probes on seeded trials, in one process or several.

    Args:
        seed: Of all trials.
        batch_size: Trials per batch and process.
        workers: DataLoader workers per process.
        trainer: Arguments of ``lightning.Trainer``, such as ``devices`` and ``num_nodes``.
        progress: Is told of each finished batch.
    """

    def __init__(
        self,
        seed: int = 0,
        batch_size: int = 16,
        workers: int = 0,
        trainer: Mapping[str, Any] | None = None,
        progress: Progress = no_progress,
    ) -> None:
        self.seed, self.batch_size, self.workers = seed, batch_size, workers
        self._module, self._reporter = PredictorModule(nn.Identity()), _Reporter(progress)
        options: dict[str, Any] = {**QUIET_TRAINER, **processes(), **(trainer or {})}
        refuse_unknown_arguments("trainer", options, L.Trainer)
        for key in options.keys() & {"limit_test_batches", "fast_dev_run", "precision"}:
            raise ValueError(f"trainer.{key} would change the results, so evaluation refuses it")
        with quiet_lightning():
            try:
                self._trainer = L.Trainer(callbacks=[self._reporter], **options)
            except Exception as error:  # Lightning refuses settings with many kinds of error.
                raise ValueError(f"trainer: {error}") from error

    @property
    def is_main(self) -> bool:
        """Whether this is the process that writes and prints."""
        return self._trainer.is_global_zero

    def progress(self, task: str, done: int, total: int) -> None:
        """Report on work inside a batch."""
        if self.is_main:
            self._reporter.progress(task, done, total)

    def measure(
        self, probe: Probe, scenario: Scenario, trials: int, task: str, split: str = "test"
    ) -> list[Row]:
        """Run ``probe`` on the first ``trials`` of a split. Every process gets the same rows."""
        data = TrialData(
            scenario,
            trials=trials,
            batch_size=self.batch_size,
            workers=self.workers,
            seed=self.seed,
            split=split,
        )
        self._module.probe, self._reporter.task = probe, task
        with quiet_lightning():
            self._trainer.test(self._module, datamodule=data, verbose=False)
        stop_if_asked(self._trainer)
        return self._module.rows

    def share(self, value: T) -> T:
        """The main process's ``value``, in every process."""
        if self._trainer.world_size == 1:
            return value
        if self._module.probe is None:
            self.measure(Probe(), Scenario(), 1, "starting the processes")
        return self._trainer.strategy.broadcast(value)


class _Reporter(L.Callback):
    def __init__(self, progress: Progress) -> None:
        self.progress, self.task = progress, ""

    def on_test_batch_end(
        self,
        trainer: L.Trainer,
        module: L.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if trainer.is_global_zero:
            self.progress(self.task, batch_idx + 1, int(trainer.num_test_batches[0]))
