"""One setting of the link, and a batch of trials in it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import torch
from pydantic import (
    Field,
    NonNegativeInt,
    PlainSerializer,
    PositiveFloat,
    PositiveInt,
    WrapValidator,
    model_validator,
)
from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.noise import noise_var_for_tpnr
from torchotfs.channel.snr import snr_to_tpnr
from torchotfs.channel.twisted import check_window
from torchotfs.files.settings import Decibels, Frame
from torchotfs.harness.scenarios.channel_keys import DELAY_SPREAD, SCALED, ChannelKeys
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB, RECEIVER_KEYS, LinkKeys
from torchotfs.harness.scenarios.parts import ClassPath, build_part, part_type
from torchotfs.harness.scenarios.sources import (
    ChannelSource,
    drawn_source,
    open_source,
    somewhere_along,
)
from torchotfs.link.mimo import MimoLink
from torchotfs.link.single import Link, random_qpsk
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.waveform.grid import Grid, l_shape
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.layouts.point import PointPilot
from torchotfs.waveform.pulses.gaussian import Gaussian, GaussianSinc, Sinc
from torchotfs.waveform.pulses.shapes import RRC, Pulse

PULSES = {"rrc": RRC, "sinc": Sinc, "gaussian": Gaussian, "gaussian_sinc": GaussianSinc}

PART_KEYS = ("channel", "pulse", "layout", "estimator", "equaliser")
"""The keys that take a class."""

MAX_TRAINING_FRAMES = 2001
"""An L of 1,000 frames a side: a second of pilots, far beyond any channel's stillness."""

FrameList = Annotated[list[Frame], Field(min_length=1, max_length=MAX_TRAINING_FRAMES)]
SwitchOrMean = Annotated[
    bool,
    WrapValidator(lambda value, as_switch: value if value == "mean" else as_switch(value)),
    PlainSerializer(lambda value: value),
]


class Scenario(LinkKeys, ChannelKeys):
    """Grid, channel, noise and training frames. The defaults are the paper's.

    Attributes:
        delay_bins: M, the size of a frame in delay.
        doppler_bins: N, its size in Doppler.
        doppler_period: ν_p in Hz.
        pulse: ``rrc``, ``sinc``, ``gaussian``, ``gaussian_sinc``, or a class.
        rolloff: Of the RRC pulse, in delay and in Doppler.
        tpnr_db: Total power to noise ratio of a frame.
        snr_db: Es/N₀ of a data symbol, in place of ``tpnr_db``. Then ``tpnr_for`` gives the TPNR.
        pdr_db: Of the training frames.
        training_length: Q of the L-shaped training set.
        frames: If set, the training frames in place of the L.
        interference: Whether neighbouring frames leak in. ``mean`` adds their power as noise.
        horizon: Frames for which a drive leaves room after frame 0. In a recipe, it is by
            default the experiment's latest target.
        lookback: The same before frame 0, for its earliest. Training frames always have room.
    """

    delay_bins: PositiveInt = 50
    doppler_bins: PositiveInt = 50
    doppler_period: PositiveFloat = 60e3
    pulse: Annotated[str, *part_type(PULSES)] = "rrc"
    rolloff: tuple[float, float] = (0.2, 0.2)
    tpnr_db: Decibels = 18.0
    snr_db: Decibels | None = None
    pdr_db: Decibels = PAPER_PDR_DB
    training_length: Annotated[int, Field(ge=0, le=MAX_TRAINING_FRAMES // 2)] = 30
    frames: FrameList | None = None
    interference: SwitchOrMean = False
    horizon: NonNegativeInt = 0
    lookback: NonNegativeInt = 0

    @model_validator(mode="after")
    def _one_level(self) -> Self:
        if self.sets("snr_db") and self.sets("tpnr_db"):
            raise ValueError("snr_db stands for tpnr_db, so set only one of them")
        return self

    @property
    def other_parts(self) -> dict[str, Any]:
        """The parts that no result may be shown without: classes, and any other receiver."""
        changed = [key for key in RECEIVER_KEYS if self.sets(key)]
        parts = {key: getattr(self, key) for key in (*PART_KEYS, "iterations")}
        return {
            key: str(x) if key in PART_KEYS else x
            for key, x in parts.items()
            if isinstance(x, ClassPath) or key in changed
        }

    @property
    def parts_note(self) -> str:
        """A line that names ``other_parts``, if there are any."""
        parts = [f"{key} {part}" for key, part in self.other_parts.items()]
        return f"With {', '.join(parts)}" if parts else ""

    @cached_property
    def grid(self) -> Grid:
        """The frames' grid."""
        pulse = RRC(*self.rolloff) if self.pulse == "rrc" else build_part(self.pulse, PULSES, Pulse)
        return Grid(self.delay_bins, self.doppler_bins, self.doppler_period, pulse)

    @cached_property
    def source(self) -> ChannelSource:
        """Where channels come from."""
        if not isinstance(self.opened, Channel):
            return drawn_source(self)
        room = (0, 0) if isinstance(self.opened, Paths) else self._room
        return open_source(self, self.grid, room if self.hold_out else None)

    @property
    def _room(self) -> tuple[int, int]:
        """The frames that a trial needs before and after frame 0."""
        n = self.training_frames[:, 0]
        return max(-int(n.min()), self.lookback), max(int(n.max()), self.horizon)

    @cached_property
    def training_frames(self) -> Tensor:
        """The frames with a pilot, ``[F, 2]``."""
        if self.frames is None:
            return l_shape(self.training_length)
        return checks.as_frames("frames", self.frames)

    @property
    def tap_var(self) -> Tensor:
        """The variance that the noise alone gives each estimated tap."""
        if self.sets("layout"):
            raise ValueError(f"the bounds hold for the point pilot, not for {self.layout}")
        layout = self.pilot_layout()
        return noise_var_for_tpnr(self.grid, self.tpnr_for(layout)) / layout.pilot_energy

    def tpnr_for(self, layout: Any) -> Any:
        """The TPNR in dB of frames of ``layout``, which may be OFDM's. Streams share the energy."""
        if self.snr_db is None:
            return self.tpnr_db
        return snr_to_tpnr(layout, self.snr_db) + 10 * math.log10(self.antennas)

    def at_tpnr_of(self, layout: Layout) -> Self:
        """The scenario in which every frame has the TPNR that one of ``layout`` has here.

        Searches run in it: at a fixed Es/N₀ a stronger pilot would cost nothing.
        """
        return self.model_copy(update={"snr_db": None, "tpnr_db": float(self.tpnr_for(layout))})

    def uncoded(self) -> Self:
        """The scenario, for a measurement that equalises frames but decodes none."""
        return self.aside("iterations")

    def unequalised(self) -> Self:
        """The scenario, for a measurement that may read pilots but equalises no frame."""
        return self.uncoded().aside("equaliser")

    def pilot_layout(
        self, max_delay: float | None = None, pdr_db: float | Tensor | None = None
    ) -> PointPilot:
        """Of the training frames, or the same with another guard and PDR."""
        return self.build_layout(
            grid=self.grid,
            max_delay=self.source.max_delay if max_delay is None else max_delay,
            max_doppler=self.source.max_doppler,
            pdr_db=self.pdr_db if pdr_db is None else pdr_db,
            streams=self.antennas,
        )

    def pilot_link(
        self, max_delay: float | None = None, pdr_db: float | Tensor | None = None
    ) -> Link:
        """The link of frames with that layout."""
        return self.link(self.pilot_layout(max_delay, pdr_db))

    def data_link(self) -> Link:
        """The link of frames without a pilot."""
        return self.link(Layout(self.grid))

    def link(self, layout: Layout) -> Link:
        """The link of ``layout``, with the scenario's noise and receiver."""
        tpnr_db, parts = self.tpnr_for(layout), self.receiver(layout)
        if self.antennas == 1:
            return Link(layout, tpnr_db, self.interference, **parts)
        if self.interference or self.source.drives:
            raise ValueError(
                "several antennas work neither with interference nor on a drive or a response"
            )
        return MimoLink(layout, tpnr_db, self.antennas, **parts)

    def check(self) -> None:
        """Raise now what would otherwise stop a run half-way."""
        channel = self.draw(draws.TrialSeeds(0, (0,))).channel
        channel.at(self.training_frames, self.grid).in_bins(self.grid)
        if not self.pilot_link().layout.has_pilot:
            raise ValueError(f"layout {self.layout} sends no pilot; use it in links, with a belief")
        if not self.sets("layout"):
            layout = self.pilot_layout()
            check_window(self.grid, layout.delay, layout.doppler)

    def idle_keys(self) -> dict[str, str]:
        """The keys that are set but have no effect here, each with the key that overrules it."""
        scaled = self.channel in SCALED and self.delay_spread != DELAY_SPREAD
        overruled = {
            "training_length": "frames" if self.frames else "",
            "rolloff": "pulse" if self.pulse != "rrc" else "",
            "delay_spread": "max_delay" if self.max_delay is not None and scaled else "",
        }
        return {key: by for key, by in overruled.items() if by and self.sets(key)}

    def draw(self, seeds: draws.TrialSeeds) -> "Trials":
        """The trials that ``seeds`` name."""
        channel = self.source.draw(seeds)
        if not isinstance(channel, Paths):
            start = draws.fork(seeds, "start")
            channel = somewhere_along(channel, self.grid, *self._room, start, self.source.by_time)
        return Trials(self, seeds, channel)


@dataclass(eq=False)
class Trials:
    """A batch of trials. Every method meets the same channel and noise in a trial."""

    scenario: Scenario
    seeds: draws.TrialSeeds
    channel: Channel

    def __len__(self) -> int:
        return len(self.seeds)

    def source(self, purpose: str) -> draws.Source:
        """The trials' randomness for one purpose."""
        return draws.fork(self.seeds, purpose)

    def bits(self, *shape: int) -> Tensor:
        """The zeros and ones ``[B, *shape]`` to send."""
        bits = draws.integers(self.source("bits"), (len(self), *shape), 2)
        return bits.to(self.channel.gain.device)

    def qpsk(self, *shape: int) -> Tensor:
        """Symbols ``[B, *shape]`` to send where nothing is decoded."""
        return random_qpsk(self.source("bits"), (len(self), *shape), self.channel.gain)

    @cached_property
    def training_link(self) -> Link:
        """Of the training frames."""
        return self.scenario.unequalised().pilot_link().to(self.channel.gain.device)

    @cached_property
    def estimate(self) -> Estimate:
        """What the training frames show, through the full chain."""
        link, frames = self.training_link, self.scenario.training_frames
        return link.sound(self.channel, frames, generator=self.source("training"))

    def to(self, device: torch.device) -> "Trials":
        """The same trials on ``device``."""
        if device == self.channel.gain.device:
            return self
        return Trials(self.scenario, self.seeds, self.channel.to(device))
