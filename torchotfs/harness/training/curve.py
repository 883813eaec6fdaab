"""The learning curve: the validation loss by epoch."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import lightning as L

from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import NUMBERS, Row
from torchotfs.report.writer import write_csv

CURVE = Plot(
    name="learning_curve",
    x="epoch",
    metrics=["loss"],
    titles={"epoch": "Epoch", "loss": "Validation loss"},
)


class Curve(L.Callback):
    """Keeps the losses of each validation, in the checkpoint too. Epoch 0 is before training."""

    def __init__(self) -> None:
        self._epochs: dict[int, list[Row]] = {}

    @property
    def rows(self) -> list[Row]:
        """In order. The weighted loss of a mix is that of the channel ``all``."""
        rows = [row for epoch in sorted(self._epochs) for row in self._epochs[epoch]]
        whole = {"channel": "all"} if any("channel" in row.labels for row in rows) else {}
        return [replace(row, labels={**whole, **row.labels}) for row in rows]

    def write(self, folder: Path) -> None:
        """Write the rows so far."""
        rows = self.rows
        names = list(rows[0].labels)[::-1] if rows else ["epoch"]
        lines = [[*(x.labels[n] for n in names), *(getattr(x, n) for n in NUMBERS)] for x in rows]
        write_csv(folder / f"{CURVE.name}.csv", [[*names, *NUMBERS], *lines])

    def on_validation_end(self, trainer: L.Trainer, module: Any) -> None:
        if not trainer.sanity_checking:
            epoch = trainer.current_epoch + (trainer.state.fn == "fit")
            losses = [row for row in module.rows if row.metric == "loss"]
            self._epochs[epoch] = [replace(x, labels={**x.labels, "epoch": epoch}) for x in losses]

    def state_dict(self) -> dict[str, Any]:
        return {"epochs": {n: [asdict(row) for row in rows] for n, rows in self._epochs.items()}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._epochs = {n: [Row(**x) for x in rows] for n, rows in state_dict["epochs"].items()}
