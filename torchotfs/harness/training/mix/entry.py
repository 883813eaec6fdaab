"""The keys of one entry of ``data.channels``."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)
from torch import Tensor

from torchotfs._support import draws
from torchotfs.files.settings import Decibels, Frame, OneOrMore, Settings
from torchotfs.harness.scenarios.parts import AnyPart
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.waveform.grid import MAX_FRAME

T = TypeVar("T")
Range = Annotated[
    tuple[T, T], BeforeValidator(lambda x: x if isinstance(x, list | tuple) else (x, x))
]
"""One value, or the least and the most."""

Count = Annotated[int, Field(ge=1, le=1000)]
Steps = Annotated[int, Field(ge=1, le=MAX_FRAME)]

COMMON = ("channel", "name", "weight", "form")
TAP_KEYS = ("tpnr_db", "snr_db", "targets", "training_length")
STATE_KEYS = ("snr_db", "past", "ahead", "next_band", "antennas")

RIVALS = (("speed_kmh", "max_doppler"), ("max_delay", "delay_spread"), ("snr_db", "tpnr_db"))


class Entry(Settings):
    """One kind of channel to train on. ``docs/training.md`` gives each key's default.

    Attributes:
        channel: A built-in name, a class, a file, a folder, or a pattern of files.
        name: In the results.
        weight: Its share of the batches, relative to the others'.
        form: Whether the predictor gets pilots' taps, or channel state.
        stored: If not zero, so many channels are drawn once, kept on disk, and used again.
        max_doppler: ν_max in Hz.
        speed_kmh: In its place.
        carrier_frequency: In Hz. If set, paths move.
        rays: In each tap of a profile.
        delay_spread: Of TDL, CDL or normalised delays, in seconds.
        max_delay: In its place: where the delays end.
        paths: How many a random profile has.
        decay_db: The fall in its mean power over the delays.
        tpnr_db: Of the pilots.
        snr_db: Of the past of channel state. With taps, Es/N₀ in place of ``tpnr_db``.
        targets: The frames whose taps are predicted.
        training_length: Q of the L-shaped training set.
        past: Snapshots of channel state that are seen.
        ahead: Those that are predicted, counted from the last.
        next_band: If not zero, so many subcarriers above the band are predicted in its place.
        antennas: Of channel state. A trial takes so many, at random, of those that there are.
        subcarriers: How many drawn channel state has.
        step: Seconds between its snapshots.
        subcarrier_spacing: In Hz.
        axes: The order of a file's axes, as in ``load_response``.
        array: Which of its arrays to read.
        align: Take out each snapshot's own phase, timing and gain, as ``zak.align`` does. With
            ``antenna``, each antenna has its own.
        held_out: The share of a file that validation gets.
        gap: Steps that neither side gets, where a file is split in time.
    """

    channel: AnyPart
    name: str | None = None
    weight: PositiveFloat = 1.0
    form: Literal["taps", "state"] | None = None
    stored: Annotated[int, Field(ge=0, le=10**9)] | None = None

    max_doppler: Range[NonNegativeFloat] | None = None
    speed_kmh: Range[NonNegativeFloat] | None = None
    carrier_frequency: Range[PositiveFloat] | None = None
    rays: Range[Count] | None = None
    delay_spread: Range[NonNegativeFloat] | None = None
    max_delay: Range[NonNegativeFloat] | None = None
    paths: Range[Count] | None = None
    decay_db: Range[NonNegativeFloat] | None = None

    tpnr_db: Range[Decibels] | None = None
    targets: Annotated[list[Frame], Field(min_length=1)] | None = None
    training_length: Annotated[int, Field(ge=0, le=1000)] | None = None

    snr_db: Range[Decibels] | None = None
    past: Range[Annotated[int, Field(ge=2, le=2000)]] | None = None
    ahead: Annotated[list[Steps], OneOrMore, Field(min_length=1, max_length=100)] = [1, 2, 3, 4]
    next_band: Annotated[int, Field(ge=0, le=4096)] = 0
    antennas: PositiveInt | None = None
    subcarriers: Annotated[int, Field(ge=1, le=4096)] | None = None
    step: PositiveFloat | None = None
    subcarrier_spacing: PositiveFloat | None = None

    axes: str | None = None
    array: str | None = None
    align: bool | Literal["antenna"] = False
    held_out: Annotated[float, Field(gt=0, lt=1)] = 0.25
    gap: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, span in self:
            if isinstance(span, tuple) and span[0] > span[1]:
                raise ValueError(f"{name} must be [least, most], got {list(span)}")
        for one, other in RIVALS:
            if self.sets(one) and self.sets(other):
                raise ValueError(f"{one} stands for {other}, so set only one of them")
        return self

    def allow(self, keys: Iterable[str], what: str) -> None:
        """Refuse any key but ``keys``, since it cannot act on ``what``."""
        allowed = {*COMMON, *keys}
        if idle := [key for key, _ in self if self.sets(key) and key not in allowed]:
            raise ValueError(f"{idle[0]} has no effect on {what}")

    def scenario(self, common: Scenario) -> Scenario:
        """``common``, with this entry's training frames."""
        if self.training_length is None:
            return common
        return common.changed(training_length=self.training_length, frames=None)

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of ``keys`` that are set."""
        return {key: getattr(self, key) for key in keys if self.sets(key)}


def each(span: tuple[float, float], seeds: draws.TrialSeeds, label: str) -> Tensor:
    """A value in ``span`` for each trial, ``[B, 1]``."""
    return span[0] + (span[1] - span[0]) * draws.uniform(draws.fork(seeds, label), (len(seeds), 1))


def shared(span: tuple[Any, Any] | None, common: draws.TrialSeeds, label: str) -> Any:
    """One value in ``span`` for a whole batch, which has one stream. Whole numbers stay whole."""
    if span is None or span[0] == span[1]:
        return span and span[0]
    if isinstance(span[0], int):
        return int(each((span[0], span[1] + 1), common, label))
    return float(each(span, common, label))
