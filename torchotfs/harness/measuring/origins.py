"""Predicting channel state from its past alone, at origins along a recording or in drawn ones."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchotfs._support import draws
from torchotfs._support.numerics import in_chunks, nonzero, power
from torchotfs.channel.models.responses import Response, as_items, mended, places_of
from torchotfs.harness.metrics import SHARE, Quantity
from torchotfs.harness.probes import Probe, Sample
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.predict.responses import predict_response
from torchotfs.report.rows import Label

CHUNK_VALUES = 2**22
"""Of the pasts that are predicted from at a time."""


@dataclass(frozen=True)
class Stretches:
    """Each trial's stretch of channel state, and the origins in it.

    Attributes:
        seen: What predictors get, ``[B, A, S, C]``.
        truth: What they are held against. Of a measurement, the same, with its faults as zeros.
        origins: The last snapshot of each past, ``[O]``.
    """

    seen: Tensor
    truth: Tensor
    origins: Tensor


class Walk:
    """A recording cut into blocks of origins. A block is one trial.

    Errors at origins close together share their past and their targets. Blocks are long enough
    to be nearly independent, so that intervals over them hold.

    Args:
        recorded: ``[..., A, S, C]``. What is null, missed or an outlier in it is not scored.
        past: Snapshots that each prediction reads.
        farthest: The largest ``ahead``.
        trials: The most blocks.
        origins: The most origins in all, though each block gets at least one.
    """

    def __init__(
        self, recorded: Response, past: int, farthest: int, trials: int, origins: int
    ) -> None:
        values = as_items(mended(recorded, fill=False))
        # Each past is screened for itself, so that no later snapshot tells of its outliers.
        raw = (
            as_items(recorded) * (values != 0).any(-2, keepdim=True)
            if places_of(recorded) is None
            else values
        )
        mean = power(values.to(torch.complex128)).mean((1, 2, 3), keepdim=True)
        self.seen, self.values = (
            (x / nonzero(mean).sqrt()).to(torch.complex64) for x in (raw, values)
        )
        room = values.shape[-2] - past - farthest + 1
        if room < 1:
            raise ValueError(
                f"the response has {values.shape[-2]} snapshots, too few for a past of {past} and "
                f"{farthest} ahead"
            )
        blocks = max(room // max(2 * farthest, past // 3), 1)
        blocks = min(blocks, math.ceil(trials / len(values)))
        self.trials, self.length = min(trials, blocks * len(values)), room // blocks
        count = min(self.length, max(origins // self.trials, 1))
        self.origins = past - 1 + torch.arange(count) * self.length // count
        self.size = self.length + past + farthest - 1

    def __call__(self, seeds: draws.TrialSeeds) -> Stretches:
        trial, items = torch.tensor(seeds.trials), len(self.values)
        seen, truth = (
            x.unfold(-2, self.size, self.length)[trial % items, :, trial // items].mT
            for x in (self.seen, self.values)
        )
        return Stretches(seen, truth, self.origins)


def similarity(predicted: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Squared cosines of ``[..., A, T, C]``, summed to ``[..., T]``, and how many were summed.

    Each is between the antennas' vectors on one subcarrier. With a single antenna that is always
    1, so there it is between the subcarriers' vectors.
    """
    if truth.shape[-3] == 1:
        predicted, truth = predicted.transpose(-3, -1), truth.transpose(-3, -1)
    own, true = power(predicted).sum(-3), power(truth).sum(-3)
    cosine = power((predicted * truth.conj()).sum(-3)) / nonzero(own * true)
    return cosine.sum(-1), (true > 0).sum(-1).to(cosine.dtype)


class StateProbe(Probe):
    """NMSE and squared generalised cosine similarity of each predictor, against ``ahead``.

    Args:
        bands: By name, subcarriers that are reported apart, from one prediction. They may lie
            above those that are seen.
    """

    def __init__(
        self,
        predictors: Mapping[str, nn.Module],
        stretches: Callable[[draws.TrialSeeds], Stretches],
        past: int,
        ahead: Sequence[int],
        bands: Mapping[str, range] | None = None,
    ) -> None:
        super().__init__()
        self.members, self.stretches = nn.ModuleList(predictors.values()), stretches
        self.names, self.past, self.ahead = list(predictors), past, list(ahead)
        self.bands = [slice(x.start, x.stop) for x in bands.values()] if bands else [slice(None)]
        self.subcarriers = range(max(x.stop for x in bands.values())) if bands else None
        self.quantities = []
        for name, band in itertools.product(predictors, bands or [None]):
            places: list[dict[str, Label]] = [
                ({"band": band} if band else {}) | {"ahead": a} for a in ahead
            ]
            self.quantities += [Quantity(name, "nmse_db", "ratio_db", x) for x in places]
            self.quantities += [Quantity(name, "sgcs", "ratio", x, SHARE) for x in places]

    def predict(self, method: str, predictor: nn.Module, past: Response) -> Tensor:
        """One method's ``[B, A, T, C]``."""
        return predict_response(predictor, past, self.ahead, self.subcarriers, self.past)

    def forward(self, trials: Trials) -> Iterable[Sample]:
        found, device = self.stretches(trials.seeds), trials.channel.gain.device
        pasts = found.seen.to(device).unfold(-2, self.past, 1).mT
        truths, origins = found.truth.to(device), found.origins.to(device)

        def sums(trial: Tensor, origin: Tensor) -> tuple[Tensor, ...]:
            past = Response(pasts[trial, :, origin - self.past + 1])
            later = origin.unsqueeze(-1) + origin.new_tensor(self.ahead)
            truth = truths[trial.unsqueeze(-1), :, later].transpose(1, 2)
            parts: list[Tensor] = []
            for name, predictor in zip(self.names, self.members, strict=True):
                predicted = self.predict(name, predictor, past) * (truth != 0)
                for own, true in ((predicted[..., x], truth[..., x]) for x in self.bands):
                    parts += [power(own - true).sum((1, 3)), power(true).sum((1, 3))]
                    parts += similarity(own, true)
            return tuple(parts)

        numbers = torch.arange(len(trials), device=device).unsqueeze(-1)
        size = CHUNK_VALUES // pasts[0, :, 0].numel()
        totals = [part.sum(1) for part in in_chunks(sums, size, (numbers, 0), (origins, 0))]
        return zip(totals[::2], totals[1::2], strict=True)
