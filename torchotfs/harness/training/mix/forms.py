"""From channels to batches, in either form: pilots' taps, or channel state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import draws
from torchotfs._support.numerics import nonzero, phasor
from torchotfs.channel.effective import Channel, EffectiveChannel
from torchotfs.channel.snr import snr_to_tpnr
from torchotfs.channel.taps import Taps
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.batches import StateBatch, TapBatch, pilot_batch
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.entry import Entry, each, shared
from torchotfs.link.single import Link
from torchotfs.waveform.layouts.point import PointPilot

PAST = 16
"""Snapshots of channel state that a predictor sees, unless told."""


def turned(values: Tensor, seeds: draws.TrialSeeds) -> Tensor:
    """``values`` ``[B, ...]``, each with a phase of its own in training."""
    if seeds.key[0]:
        return values
    turn = phasor(each((0, 1), seeds, "phase"), values.dtype)
    return values * turn.reshape(-1, *[1] * (values.ndim - 1))


class StateForm:
    """Cuts batches from channel state.

    Attributes:
        span: The most snapshots that a trial covers.
        labels: Of the targets, in the results.
    """

    metric = "nmse_db"

    def __init__(self, entry: Entry, snr_db: tuple[float, float] | None) -> None:
        self.entry, self.past = entry, entry.past or (PAST, PAST)
        self.snr_db = entry.snr_db or snr_db
        self.span = self.past[1] + max(entry.ahead)
        self.labels = [{"ahead": steps} for steps in entry.ahead]

    def batch(
        self, links: Sequence[Any], seeds: draws.TrialSeeds, common: draws.TrialSeeds
    ) -> StateBatch:
        """From a stretch of each trial's link ``[A, S, C]``, which is read only there."""
        entry, past = self.entry, shared(self.past, common, "past")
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
            return StateBatch(seen, entry.ahead, range(band, count), truth[..., band:], seeds=seeds)
        return StateBatch(seen, entry.ahead, None, truth, seeds=seeds)


class TapForm:
    """Makes batches of the taps that a point pilot shows, whose guard allows for given spreads.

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

    def batch(self, values: Tensor, seeds: draws.TrialSeeds, channel: Channel | None) -> TapBatch:
        """From what ``taps`` gave, and the channel itself unless it was stored."""
        taps, count = Taps(values, self.layout.delay, self.layout.doppler), len(self.targets)
        link, frames = Link(self.layout, each(self.tpnr_db, seeds, "tpnr")), self.frames[:-count]
        clean = None if self.full_chain and channel is not None else taps[:, :-count]
        return pilot_batch(link, frames, self.targets, channel, clean, taps[:, -count:], seeds)
