"""A training batch: what a predictor sees, and the truth. Both are taps, or channel state."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.notices import each_once
from torchotfs._support.numerics import power
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.responses import Response
from torchotfs.channel.noise import AWGN
from torchotfs.channel.taps import Taps
from torchotfs.link.single import Link
from torchotfs.predict.forecast import Forecast
from torchotfs.predict.reach import FADED
from torchotfs.predict.responses import predict_response
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.point import PointPilot


@dataclass(eq=False, kw_only=True)
class Batch:
    """B trials with T targets each.

    Attributes:
        seeds: Of the trials.
        entry: Which of ``data.channels`` it comes from.
    """

    seeds: draws.TrialSeeds
    entry: int = 0

    def __len__(self) -> int:
        return len(self.seeds)

    def to(self, device: torch.device) -> Self:
        """The same batch on ``device``."""
        moved: dict[str, Any] = {k: x.to(device) for k, x in vars(self).items() if hasattr(x, "to")}
        return replace(self, **moved)

    def predict(self, predictor: nn.Module) -> tuple[Any, Tensor, Tensor]:
        """The prediction, its squared error ``[B, T]``, and the true energy ``[B, T]``."""
        raise NotImplementedError


@dataclass(eq=False)
class StateBatch(Batch):
    """Channel state: the past ``[B, A, S, C]``, and the ``truth`` ``[B, A, T, W]``."""

    seen: Tensor
    ahead: list[int]
    subcarriers: range | None
    truth: Tensor

    def predict(self, predictor: nn.Module) -> tuple[Tensor, Tensor, Tensor]:
        past = Response(self.seen)
        with each_once(FADED):  # An untrained network may predict nothing.
            future = predict_response(predictor, past, self.ahead, self.subcarriers, past.num_steps)
        return future, power(future - self.truth).sum((1, 3)), power(self.truth).sum((1, 3))


@dataclass(eq=False)
class TapBatch(Batch):
    """Estimates ``[B, F, K, L]`` of ``frames``, and the ``truth`` in ``targets``.

    Attributes:
        tap_var: Of the estimates' error, ``[B, F]``, if known.
        grid: ``None`` for measured taps, of which nothing is known outside their window.
        tpnr_db: Of simulated pilots, ``[B, 1]``.
        noise_var: N₀ as those pilots show it, ``[B, F]``.
        channel: Unless only its taps are known. The link loss needs it.
    """

    seen: Taps
    frames: Tensor
    tap_var: Tensor | None
    targets: Tensor
    truth: Taps
    grid: Grid | None = None
    tpnr_db: Tensor | None = None
    noise_var: Tensor | None = None
    channel: Channel | None = None

    def predict(self, predictor: nn.Module) -> tuple[Taps, Tensor, Tensor]:
        taps, _ = Forecast(predictor, self.seen, self.frames, self.tap_var)(self.targets)
        if self.grid is None:
            taps = taps.on(self.truth.delay, self.truth.doppler)
        # Outside the predictor's window the error is the truth itself, and has no gradient.
        energy, inside = self.truth.energy(), self.truth.on(taps.delay, taps.doppler)
        return taps, (taps - inside).energy() + (energy - inside.energy()).clamp_min(0), energy


def pilot_batch(
    link: Link,
    frames: Tensor,
    targets: Tensor,
    channel: Channel | None,
    clean: Taps | None,
    truth: Taps,
    seeds: draws.TrialSeeds,
) -> TapBatch:
    """What the point pilot of ``link`` shows in ``frames``.

    Args:
        clean: The true taps of ``frames``. If given, an estimate is these plus the pilot's white
            noise. Otherwise the frames are sent over ``channel``, and their data leaks in.
    """
    source = draws.fork(seeds, "training")
    if clean is None:
        estimate = link.sound(cast(Channel, channel), frames, generator=source)
        seen, tap_var, noise_var = estimate.taps, estimate.tap_var, estimate.noise_var
    else:
        noise_var = checks.as_variance("noise_var", link.noise_var, clean.values)
        noise_var = noise_var.expand(clean.batch_shape)
        tap_var = noise_var / cast(PointPilot, link.layout).pilot_energy
        seen = clean.with_values(AWGN()(clean.values, tap_var[..., None, None], generator=source))
    simulated = link.grid, cast(Tensor, link.tpnr_db), noise_var, channel
    return TapBatch(seen, frames, tap_var, targets, truth, *simulated, seeds=seeds)
