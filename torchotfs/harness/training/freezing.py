"""Training one part of a predictor."""

from typing import Any

import lightning as L

from torchotfs._support.text import suggest


class TrainOnly(L.Callback):
    """Holds all of the predictor's weights fixed, but for those of one part.

    Args:
        part: The name of a submodule, such as ``refiner``.
    """

    def __init__(self, part: str) -> None:
        self.part = part

    def setup(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        predictor = pl_module.predictor
        parts = {name: x for name, x in predictor.named_modules() if name}
        if self.part not in parts:
            raise ValueError(
                f"{type(predictor).__name__} has no part {self.part} to train; "
                f"{suggest(self.part, list(parts))}"
            )
        predictor.requires_grad_(False)
        parts[self.part].requires_grad_(True)
