"""The one Monte-Carlo loop: ``Trainer.test`` on a probe."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import lightning as L
from torch import nn

from torchotfs._support.notices import each_once
from torchotfs.harness.data import TrialData
from torchotfs.harness.module import PredictorModule
from torchotfs.harness.probes import Probe
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.trainer import make_trainer, quiet_lightning, trainer_options
from torchotfs.report.rows import Row

T = TypeVar("T")
Progress = Callable[[str, int, int], None]
"""Is told the name of a task, how much of it is done, and its size."""

REFUSED = (
    "limit_test_batches",
    "fast_dev_run",
    "overfit_batches",
    "precision",
    "logger",
    "callbacks",
)


def no_progress(task: str, done: int, total: int) -> None:
    """Show nothing."""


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
        options = trainer_options(trainer or {}, REFUSED)
        with quiet_lightning():
            self._trainer = make_trainer(**options | {"callbacks": self._reporter})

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
        with quiet_lightning(), each_once():
            self._trainer.test(self._module, datamodule=data, verbose=False)
        if self._trainer.received_sigterm:  # It came while Lightning was setting up.
            raise KeyboardInterrupt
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
