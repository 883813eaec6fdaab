"""What validation reports: the error at each target and the loss, for each entry apart."""

import math
from typing import Any

import torch
from torch import Tensor

from torchotfs.harness.metrics import Quantity, Tally
from torchotfs.harness.probes import at_frame
from torchotfs.report.rows import Row

METHOD = "validation"


class Validation:
    """One pass over the validation trials of a ``TrialData``."""

    def __init__(self, data: Any, device: torch.device) -> None:
        self.mixture = mixture = data.mixture
        targets = [at_frame(target) for target in data.curriculum.targets]
        groups: list[tuple[str, Any, dict[str, str]]] = [("nmspe_db", targets, {})]
        if mixture:
            forms = zip(mixture.names, (source.form for source in mixture.sources), strict=True)
            groups = [(form.metric, form.labels, {"channel": name}) for name, form in forms]
        self.tallies = []
        for metric, targets, entry in groups:
            errors = [Quantity(METHOD, metric, "ratio_db", entry | target) for target in targets]
            tally = Tally([*errors, Quantity(METHOD, "loss", "ratio", entry)]).to(device)
            tally.update(*tally.sums.new_zeros(2, 0, len(errors) + 1))  # A process may get none.
            self.tallies.append(tally)

    def update(self, entry: int, loss: Tensor, error: Tensor, energy: Tensor) -> None:
        """Add trials: their loss ``[B]``, and their squared error and true energy ``[B, T]``."""
        loss, one = loss.unsqueeze(-1), energy.new_ones(len(loss), 1)
        self.tallies[entry].update(torch.cat([error, loss], -1), torch.cat([energy, one], -1))

    def rows(self) -> list[Row]:
        """Of all processes. A mix ends with its entries' losses, weighted as in training."""
        rows = [row for tally in self.tallies for row in tally.rows()]
        losses = [row for row in rows if row.metric == "loss"]
        if not self.mixture or not losses:
            return rows
        # A limit on the batches may leave an entry out.
        shares = dict(zip(self.mixture.names, self.mixture.shares, strict=True))
        weighted = [(shares[row.labels["channel"]], row) for row in losses]
        total = sum(share for share, _ in weighted)
        value = sum(share * row.value for share, row in weighted) / total
        half = math.hypot(*(share * (row.high - row.value) for share, row in weighted)) / total
        trials = sum(row.trials for row in losses)
        return [*rows, Row(METHOD, "loss", value, value - half, value + half, trials)]
