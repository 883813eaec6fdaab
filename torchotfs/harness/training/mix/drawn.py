"""Entries whose channels are drawn: random profiles, the standards' models, a user's profile."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import draws
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.responses import sampled
from torchotfs.channel.models.uma import CARRIER_FREQUENCY
from torchotfs.harness.scenarios.channel_keys import KMH, UMA, ChannelKeys
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.scenarios.sources import ChannelSource, open_source
from torchotfs.harness.training.batches import Batch
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.cache import DatasetCache
from torchotfs.harness.training.mix.entry import STATE_KEYS, TAP_KEYS, Entry, each, shared
from torchotfs.harness.training.mix.forms import StateForm, TapForm, turned

RANDOM: dict[str, dict[str, Any]] = {
    "sharp": {},
    "diffuse": {"rays": (20, 20)},
    "moving": {"carrier_frequency": (3.5e9, 3.5e9)},
}
"""The curriculum's random profiles, and what each name sets."""

PROFILE_KEYS = ("paths", "decay_db", "max_delay")
MODEL_KEYS = ("max_doppler", "speed_kmh", "carrier_frequency", "rays")
SAMPLING = {"subcarriers": 48, "step": 5e-4, "subcarrier_spacing": 180e3}
SNR_DB, UMA_SPEED, UMA_STORED = (5.0, 25.0), (10.0, 100.0), 512

SPARE = 16
"""Stored channel state has at least so many snapshots more than a trial, which starts anywhere."""


class Drawn:
    """Batches of one such entry.

    Attributes:
        sends_frames: Whether its batches hold the channel, which the link loss needs.
    """

    def __init__(self, entry: Entry, scenario: Scenario, curriculum: Curriculum) -> None:
        self.random, uma = entry.channel in RANDOM, entry.channel in UMA
        state = (entry.form or ("state" if uma else "taps")) == "state"
        self.panel = UMA[str(entry.channel)] if uma and state else None
        own = PROFILE_KEYS if self.random else () if uma else ("max_delay", "delay_spread")
        keys = *MODEL_KEYS[: 3 if uma else 4], *own
        entry.allow(
            (*keys, "stored", *((*STATE_KEYS, *SAMPLING) if state else TAP_KEYS)),
            f"{entry.channel} as {'channel state' if state else 'taps'}",
        )
        preset = dict(RANDOM[str(entry.channel)]) if self.random else {}
        if not entry.sets("speed_kmh"):
            preset |= {"speed_kmh": UMA_SPEED} if uma else {"max_doppler": curriculum.max_doppler}
        if entry.sets("max_doppler"):
            preset.pop("speed_kmh", None)
        self.entry = entry = entry.model_copy(update=preset | entry.given(*keys))
        if entry.speed_kmh and not (entry.carrier_frequency or uma):
            raise ValueError("speed_kmh gives a Doppler only with a carrier_frequency")
        self.grid = scenario.grid
        self.curriculum = curriculum.changed(**entry.given(*PROFILE_KEYS) if self.random else {})

        carrier = entry.carrier_frequency and entry.carrier_frequency[1]
        self.top_doppler = self._dopplers(carrier)[1]
        settings = {key: getattr(entry, key) for key in ("channel", *keys)}
        if self.random:
            max_delay = self.curriculum.max_delay[1]
            settings |= {key: getattr(self.curriculum, key) for key in PROFILE_KEYS}
        else:
            source = self._source(entry.rays and entry.rays[1], carrier)
            max_delay, settings["model"] = source.max_delay, source.model
        self.form: StateForm | TapForm
        if state:
            self.form = StateForm(entry, SNR_DB)
            self.sampling = SAMPLING | entry.given(*SAMPLING)
            self.sampling["subcarriers"] += entry.next_band
        else:
            self.form = TapForm(entry, scenario, curriculum, max_delay, self.top_doppler)
        stored = UMA_STORED * uma if entry.stored is None else entry.stored
        if isinstance(self.form, StateForm):
            span = self.form.span
            self.sampling["snapshots"] = SPARE * (math.ceil(span / SPARE) + 1) if stored else span
            settings |= self.sampling
        else:
            settings |= {"grid": self.grid, "frames": self.form.frames.tolist()}
            if stored and self.form.full_chain:
                raise ValueError("stored taps cannot go through the full chain; set stored: 0")
        if stored and not (self.random or settings["model"]):
            raise ValueError(f"stored has no effect on {entry.channel}")
        self.cache = DatasetCache(settings, self._clean, stored) if stored else None
        self.sends_frames = not (state or stored)

    def draw(self, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> Batch:
        """The batch of the trials ``seeds``. What they must share comes from ``common``."""
        form = self.form
        if isinstance(form, StateForm):
            links = (
                self.cache.pick(seeds) if self.cache else list(self._clean(seeds, common).numpy())
            )
            return form.batch(links, seeds, common)
        if self.cache:
            values = torch.from_numpy(np.stack(self.cache.pick(seeds)))
            return form.batch(turned(values, seeds), seeds, None)
        paths = self._paths(seeds, common)
        return form.batch(form.taps(paths), seeds, paths)

    def _clean(self, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> Tensor:
        """Taps ``[B, F + T, K, L]``, or channel state ``[B, A, S, C]``."""
        if isinstance(self.form, TapForm):
            return self.form.taps(self._paths(seeds, common))
        sampling: dict[str, Any] = dict(self.sampling)
        if not self.panel:
            sampling["spacing"] = sampling.pop("subcarrier_spacing")
            return sampled(self._paths(seeds, common), **sampling).values.unsqueeze(1)
        carrier = shared(self.entry.carrier_frequency, common, "carrier") or CARRIER_FREQUENCY
        speeds = each(self._dopplers(carrier), seeds, "doppler") / (KMH * carrier)
        sampling["carrier_frequency"] = carrier
        users = [
            self.panel.response(
                1, float(speed), generator=replace(seeds, trials=(trial,)), **sampling
            )
            for trial, speed in zip(seeds.trials, speeds, strict=True)
        ]
        return torch.cat([user.values for user in users])

    def _paths(self, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> Paths:
        entry = self.entry
        rays = shared(entry.rays, common, "rays")
        carrier = shared(entry.carrier_frequency, common, "carrier")
        if self.random:
            curriculum = self.curriculum.model_copy(update={"max_doppler": self._dopplers(carrier)})
            paths = curriculum.channels(seeds, rays or 1)[0]
            return replace(paths, carrier_frequency=carrier)
        # Each is drawn with the largest spreads, and shrunk to its own.
        drawn = self._source(rays, carrier).draw(seeds)
        assert isinstance(drawn, Paths)
        doppler = each(self._dopplers(carrier), seeds, "doppler") / (self.top_doppler or 1)
        spread = entry.delay_spread or entry.max_delay or (1.0, 1.0)
        delay = each(spread, seeds, "delay") / (spread[1] or 1)
        return replace(drawn, delay=drawn.delay * delay, doppler=drawn.doppler * doppler)

    def _dopplers(self, carrier: float | None) -> tuple[float, float]:
        if self.entry.max_doppler:
            return self.entry.max_doppler
        least, most = self.entry.speed_kmh or (0, 0)
        carrier = carrier or CARRIER_FREQUENCY
        return least * KMH * carrier, most * KMH * carrier

    def _source(self, rays: int | None, carrier: float | None) -> ChannelSource:
        keys = {key: x[1] for key, x in self.entry.given("max_delay", "delay_spread").items()}
        keys |= {"channel": self.entry.channel, "rays": rays, "carrier_frequency": carrier}
        return open_source(ChannelKeys.parse(keys | {"max_doppler": self.top_doppler}), self.grid)
