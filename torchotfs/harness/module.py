"""The one LightningModule: it trains any predictor, and tests any predictor or probe."""

import math
from typing import Any, Literal

import lightning as L
import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.blame import kept_whole
from torchotfs.harness.measuring.coded import DecodeProbe, Scheme
from torchotfs.harness.metrics import Tally
from torchotfs.harness.probes import ErrorProbe, Methods, Probe, Together, stack_samples
from torchotfs.harness.trainer import refuse_half_precision
from torchotfs.harness.training.batches import Batch
from torchotfs.harness.training.losses import link_loss, nmspe_loss
from torchotfs.harness.training.validation import Validation
from torchotfs.report.rows import Row, scalar_name

WARM_UP = 0.03
"""Share of the steps over which the learning rate rises, before its cosine fall."""


class PredictorModule(L.LightningModule):
    """Trains and tests a predictor, learned or not.

    ``Trainer.test`` logs NMSPE at each target, and BLER and spectral efficiency at the first.
    It leaves them, with their intervals, in ``rows``.

    Args:
        predictor: Any module with the predictor call.
        loss: ``nmspe``, or ``link`` for the cross-entropy of the LLRs.
        learning_rate: Peak of AdamW's.
        weight_decay: AdamW's.
        bits_per_symbol: Of the QAM in the link loss.
        targets: The frames to test. By default (60, 60).
        mcs: Of the test's coded frames, from table 1.

    Attributes:
        probe: If set, ``Trainer.test`` measures this in place of the predictor.
    """

    _tally: Tally
    _probe: Probe
    _validation: Validation

    def __init__(
        self,
        predictor: nn.Module,
        loss: Literal["nmspe", "link"] = "nmspe",
        learning_rate: float = 1e-3,
        weight_decay: float = 0.0,
        bits_per_symbol: int = 4,
        targets: list[tuple[int, int]] | None = None,
        mcs: int = 10,
    ) -> None:
        super().__init__()
        if loss not in ("nmspe", "link"):
            raise ValueError(f"loss must be nmspe or link, got {loss!r}")
        self.predictor = predictor
        self.loss = loss
        self.bits_per_symbol = bits_per_symbol
        self.mcs = mcs
        self.learning_rate = checks.positive("learning_rate", learning_rate)
        self.weight_decay = checks.number("weight_decay", weight_decay, 0)
        rows = checks.as_frames("targets", [(60, 60)] if targets is None else targets).tolist()
        self.targets = [(n, m) for n, m in rows]
        self.probe: Probe | None = None
        self.rows: list[Row] = []

    def setup(self, stage: str) -> None:
        refuse_half_precision(self.trainer.precision)  # Before Lightning rounds the weights.

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch if isinstance(batch, tuple) else batch.to(device)

    def configure_optimizers(self) -> Any:
        parameters = [p for p in self.predictor.parameters() if p.requires_grad]
        if not parameters:
            raise ValueError(f"{type(self.predictor).__name__} has no parameters to train")
        optimizer = torch.optim.AdamW(
            parameters, self.learning_rate, weight_decay=self.weight_decay
        )
        steps = max(self.trainer.estimated_stepping_batches, 1)
        if math.isinf(steps):
            raise ValueError("the learning rate's schedule needs trainer.max_epochs or max_steps")

        def factor(step: int) -> float:
            rise = (step + 1) / max(WARM_UP * steps, 1)
            return min(rise, (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Batch, index: int) -> Tensor:
        loss = self._losses(batch)[0].mean()
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch))
        return loss

    def on_validation_epoch_start(self) -> None:
        self._validation = Validation(self.trainer.datamodule, self.device)  # type: ignore[attr-defined]

    def validation_step(self, batch: Batch, index: int) -> None:
        if len(batch):
            self._validation.update(batch.entry, *self._losses(batch))

    def on_validation_epoch_end(self) -> None:
        self._finish(self._validation.rows())

    def on_test_epoch_start(self) -> None:
        probe = self.probe
        if probe is None:
            methods = Methods({"test": self.predictor})
            link = self.trainer.datamodule.scenario.data_link()  # type: ignore[attr-defined]
            coded = DecodeProbe(methods, [Scheme("test", link, self.mcs)], self.targets[0])
            probe = Together(coded, ErrorProbe(methods, self.targets))
        if probe.stopping:
            probe.stopping.reset()
        # Neither is registered as a submodule: they belong in no checkpoint, and DDP must not
        # broadcast their state.
        vars(self).update(_tally=Tally(probe.quantities).to(self.device), _probe=probe)

    def test_step(self, trials: Any, index: int) -> None:
        samples = self._tally.sums.new_zeros(0, 2, len(self._tally.quantities))
        if len(trials):
            with kept_whole():
                samples = torch.stack(stack_samples(self._probe(trials), trials), 1)
        if stopping := self._probe.stopping:
            numbers = trials.seeds.trials if len(trials) else ()
            samples = stopping.admit(numbers, samples, self.trainer.world_size > 1)
            samples = samples if self.trainer.is_global_zero else samples[:0]
        self._tally.update(*samples.unbind(1))

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        if self._probe.stopping and not self._probe.stopping.running:
            raise StopIteration  # Lightning's way to end a pass early. All processes agree on it.

    def on_test_epoch_end(self) -> None:
        self._finish(self._probe.finish(self._tally.rows()))

    def _losses(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The loss ``[B]``, and the squared error and true energy ``[B, T]``."""
        try:
            with kept_whole():
                predicted, error, energy = batch.predict(self.predictor)
                if self.loss == "link":
                    loss = link_loss(batch, predicted, error, self.bits_per_symbol)
                else:
                    loss = nmspe_loss(error, energy)
            return checks.finite("the loss", loss), error, energy
        except ValueError as fault:
            if "finite" not in str(fault) or not self.global_step:
                raise
            message = f"training diverged at step {self.global_step}; lower learning_rate"
            raise ValueError(f"{message} ({fault})") from fault

    def _finish(self, rows: list[Row]) -> None:
        self.rows = rows
        if self.probe is None:
            # The rows are already summed over processes, so averaging them changes nothing.
            self.log_dict({scalar_name(row): row.value for row in rows}, sync_dist=True)
