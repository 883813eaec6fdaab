"""From channels to batches, in either form: pilots' taps, or channel state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchotfs._support import draws
from torchotfs._support.numerics import nonzero, phasor, power
from torchotfs.channel.effective import Channel, EffectiveChannel
from torchotfs.channel.models.responses import Response
from torchotfs.channel.snr import snr_to_tpnr
from torchotfs.channel.taps import Taps
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.curriculum import Curriculum, Lesson, with_pilot_noise
from torchotfs.harness.training.mix.entry import Entry, each, shared
from torchotfs.link.single import Link
from torchotfs.predict.forecast import Forecast
from torchotfs.predict.responses import predict_response
from torchotfs.waveform.layouts.point import PointPilot

PAST = 16
"""Snapshots of channel state that a predictor sees, unless told."""


@dataclass(eq=False)
class StateLesson:
    """A batch of channel state: the past ``[B, A, S, C]``, and the ``truth`` ``[B, A, T, W]``."""

    seen: Tensor
    ahead: list[int]
    subcarriers: range | None
    truth: Tensor
    entry: int = 0

    def __len__(self) -> int:
        return len(self.seen)

    def to(self, device: torch.device) -> "StateLesson":
        """The same lesson on ``device``."""
        return replace(self, seen=self.seen.to(device), truth=self.truth.to(device))

    def errors(self, predictor: nn.Module) -> tuple[Tensor, Tensor]:
        """The squared error and the true energy, ``[B, T]``."""
        past = Response(self.seen)
        future = predict_response(predictor, past, self.ahead, self.subcarriers, past.num_steps)
        return power(future - self.truth).sum((1, 3)), power(self.truth).sum((1, 3))


@dataclass(eq=False)
class TapLesson:
    """A batch of measured taps, some of which are to be predicted from the others."""

    seen: Taps
    frames: Tensor
    noise_var: Tensor | None
    targets: Tensor
    truth: Taps
    entry: int = 0

    def __len__(self) -> int:
        return len(self.seen.values)

    def to(self, device: torch.device) -> "TapLesson":
        """The same lesson on ``device``."""
        parts = {name: x for name, x in vars(self).items() if isinstance(x, Taps | Tensor)}
        moved: dict[str, Any] = {name: x.to(device) for name, x in parts.items()}
        return replace(self, **moved)

    def errors(self, predictor: nn.Module) -> tuple[Tensor, Tensor]:
        """The squared error within the measured window and the energy there, ``[B, T]``."""
        taps, _ = Forecast(predictor, self.seen, self.frames, self.noise_var)(self.targets)
        error = taps.on(self.truth.delay, self.truth.doppler) - self.truth
        return error.energy(), self.truth.energy()


AnyLesson: TypeAlias = Lesson | StateLesson | TapLesson


def turned(values: Tensor, seeds: draws.TrialSeeds) -> Tensor:
    """``values`` ``[B, ...]``, each with a phase of its own in training."""
    if seeds.key[0]:
        return values
    turn = phasor(each((0, 1), seeds, "phase"), values.dtype)
    return values * turn.reshape(-1, *[1] * (values.ndim - 1))


class StateForm:
    """Cuts lessons from channel state.

    Attributes:
        span: The most snapshots that a trial covers.
        labels: Of the targets, in the results.
    """

    metric = "nmse_db"

    def __init__(self, entry: Entry, past: int, snr_db: tuple[float, float] | None) -> None:
        self.entry, self.past, self.snr_db = (
            entry,
            entry.past or (past, past),
            entry.snr_db or snr_db,
        )
        self.span = self.past[1] + max(entry.ahead)
        self.labels = [{"ahead": steps} for steps in entry.ahead]

    def lesson(
        self, links: Sequence[Any], seeds: draws.TrialSeeds, batch: draws.TrialSeeds
    ) -> StateLesson:
        """From a stretch of each trial's link ``[A, S, C]``, which is read only there."""
        entry, past = self.entry, shared(self.past, batch, "past")
        length, antennas = past + max(entry.ahead), links[0].shape[0]
        if (entry.antennas or 0) > antennas:
            raise ValueError(f"antennas is {entry.antennas}, but the channel has {antennas}")
        places = draws.uniform(draws.fork(seeds, "stretch"), (len(seeds), 1 + antennas)).numpy()
        stretches = []
        for link, place in zip(links, places, strict=True):
            start = int(place[0] * (link.shape[1] - length + 1))
            chosen = np.sort(place[1:].argsort()[: entry.antennas])
            stretches.append(link[:, start : start + length][chosen])
        values = torch.from_numpy(np.stack(stretches))

        count = values.shape[-1]
        band = count - entry.next_band
        if band < 1:
            raise ValueError(f"next_band must leave some of the {count} subcarriers to be seen")
        if not seeds.key[0]:  # A receiver's timing is never exact.
            shift = each((-0.5, 0.5), seeds, "shift") * torch.arange(count) / band
            values = values * phasor(shift, values.dtype)[:, None, None]
        # Scaled in double precision, since a file's values may hold any path loss.
        level = values[:, :, :past, :band].abs().double().square().mean((1, 2, 3), keepdim=True)
        values = turned(values / nonzero(level).sqrt().to(values.real.dtype), seeds)
        values = values.to(torch.complex64)
        seen, truth = values[:, :, :past, :band], values[:, :, [past - 1 + n for n in entry.ahead]]
        if self.snr_db:
            size = 10 ** (-each(self.snr_db, seeds, "snr").float() / 20)
            noise = draws.normal(draws.fork(seeds, "noise"), seen.shape) * size[..., None, None]
            seen = seen + noise * seen.any(-2, keepdim=True)
        if entry.next_band:
            return StateLesson(seen, entry.ahead, range(band, count), truth[..., band:])
        return StateLesson(seen, entry.ahead, None, truth)


class TapForm:
    """Makes lessons of the taps that a point pilot shows, whose guard allows for given spreads.

    Attributes:
        frames: The training frames, then the targets.
        labels: Of the targets, in the results.
    """

    metric = "nmspe_db"

    def __init__(
        self,
        entry: Entry,
        scenario: Scenario,
        curriculum: Curriculum,
        max_delay: float,
        max_doppler: float,
    ) -> None:
        scenario = entry.scenario(scenario)
        self.scenario, self.tpnr_db = scenario, entry.tpnr_db or curriculum.tpnr_db
        self.targets = torch.tensor(entry.targets or curriculum.targets)
        self.frames = torch.cat([scenario.training_frames, self.targets])
        self.layout = PointPilot(scenario.grid, max_delay, max_doppler, scenario.pdr_db)
        if entry.snr_db:
            least, most = (float(snr_to_tpnr(self.layout, x)) for x in entry.snr_db)
            self.tpnr_db = least, most
        self.full_chain = curriculum.full_chain or not scenario.grid.pulse.white
        self.labels = [{"n": n, "m": m} for n, m in self.targets.tolist()]

    def taps(self, channel: Channel) -> Tensor:
        """The true ones ``[B, F + T, K, L]`` of ``frames``, in the pilot's window."""
        window = self.layout.delay, self.layout.doppler
        return EffectiveChannel(self.scenario.grid, *window)(channel, self.frames).values

    def lesson(self, values: Tensor, seeds: draws.TrialSeeds, channel: Channel | None) -> Lesson:
        """From what ``taps`` gave, and the channel itself unless it was stored."""
        taps, count = Taps(values, self.layout.delay, self.layout.doppler), len(self.targets)
        tpnr_db, source = each(self.tpnr_db, seeds, "tpnr"), draws.fork(seeds, "training")
        link = Link(self.layout, tpnr_db)
        if self.full_chain and channel is not None:
            estimate = link.sound(channel, self.scenario.training_frames, generator=source)
        else:
            estimate = with_pilot_noise(link, taps[:, :-count], source)
        truth = taps[:, -count:]
        return Lesson(self.scenario, seeds, channel, tpnr_db, estimate, self.targets, truth)
