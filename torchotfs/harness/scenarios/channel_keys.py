"""The keys of a recipe that name a channel, and what they name."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import Field, NonNegativeFloat, PositiveFloat

from torchotfs._support.text import suggest
from torchotfs.channel.effective import Channel
from torchotfs.channel.measured.alignment import align
from torchotfs.channel.models.clusters import CDL
from torchotfs.channel.models.profiles import EPA, ETU, EVA, VEH_A, Profile
from torchotfs.channel.models.responses import Response
from torchotfs.channel.models.uma import CARRIER_FREQUENCY, UMa
from torchotfs.files.channels import SAMPLES, load_channel
from torchotfs.files.kinds import RESPONSE, kind_of
from torchotfs.harness.scenarios.models import Flat, UsersModel
from torchotfs.harness.scenarios.parts import AnyPart, ClassPath, build_part
from torchotfs.harness.scenarios.reads import Watched
from torchotfs.link.mimo import MAX_ANTENNAS

Model: TypeAlias = Profile | CDL | UMa
"""What channels are drawn from."""

UMA = {"uma": UMa(), "uma_v16": UMa(version="16.1")}
"""The urban macrocell in each version of the standard."""

FIXED: dict[str, Model] = {"veh_a": VEH_A, "epa": EPA, "eva": EVA, "etu": ETU, **UMA}
SCALED = {
    f"{family}_{letter}": make
    for family, make in (("tdl", Profile.tdl), ("cdl", CDL))
    for letter in "abcde"
}
"""The built-in models: those without a ``delay_spread``, and how to make those with one."""

FLAT = {"awgn": Flat(fading=False), "rayleigh": Flat(fading=True)}

MAX_DOPPLER, DELAY_SPREAD = 1e3, 100e-9
"""The defaults, in Hz and seconds."""

KMH = 1 / 3.6 / 299_792_458
"""One km/h over the speed of light."""

RESPONSE_KEYS = ("step", "subcarrier_spacing", "axes", "array")


class ChannelKeys(Watched):
    """The channel of a scenario.

    Attributes:
        channel: A built-in name, a file, or a class as ``UsersModel`` describes it.
        max_doppler: ν_max in Hz, for channels that are drawn.
        speed_kmh: In its place, with a ``carrier_frequency``. UMa has one of 2.4 GHz.
        max_delay: If set, a profile or CDL is stretched to end there, in seconds.
        delay_spread: Of TDL and CDL (by default 100 ns) or of a table of normalised delays.
        rays: In each tap of a profile. By default 20 for TDL, and otherwise one.
        carrier_frequency: If set, paths move. By default a file's own.
        synchronise: Take a file's common delay and Doppler out, for all methods alike.
        hold_out: Keep a file's tuning and test trials apart, where it has enough.
        step: Seconds between the snapshots of a response whose file lacks it.
        subcarrier_spacing: The same between its subcarriers, in Hz.
        axes: The order of that file's axes, as in ``load_response``.
        array: Which of its arrays to read.
        align: Take out each snapshot's own phase, timing and gain, as ``zak.align`` does. With
            ``antenna``, each antenna's phase and gain too.
        antennas: At each end, in a line half a wavelength apart. Each sends its own stream. CDL
            and UMa have their own angles, and other paths get uniformly random ones.
    """

    channel: AnyPart = "veh_a"
    max_doppler: NonNegativeFloat = MAX_DOPPLER
    speed_kmh: NonNegativeFloat | None = None
    max_delay: NonNegativeFloat | None = None
    delay_spread: NonNegativeFloat | None = None
    rays: Annotated[int, Field(ge=1, le=1000)] | None = None
    carrier_frequency: PositiveFloat | None = None
    synchronise: bool = True
    step: PositiveFloat | None = None
    subcarrier_spacing: PositiveFloat | None = None
    axes: str | None = None
    array: str | None = None
    align: bool | Literal["antenna"] = False
    antennas: Annotated[int, Field(ge=1, le=MAX_ANTENNAS)] = 1
    hold_out: bool = True

    @property
    def doppler(self) -> float:
        """ν_max in Hz, from whichever key gives it."""
        if self.speed_kmh is None:
            return self.max_doppler
        if self.aside().sets("max_doppler"):
            raise ValueError("speed_kmh stands for max_doppler, so set only one of them")
        if self.carrier_frequency is None and self.channel not in UMA:
            raise ValueError("speed_kmh gives a Doppler only with a carrier_frequency")
        return self.speed_kmh * KMH * (self.carrier_frequency or CARRIER_FREQUENCY)

    @cached_property
    def recorded(self) -> bool:
        """Whether ``channel`` names a file of channel state."""
        named = isinstance(self.channel, ClassPath) or self.channel in (*FIXED, *SCALED, *FLAT)
        is_file = not named and Path(self.channel).is_file()
        return is_file and (self.array is not None or kind_of(self.channel) == RESPONSE)

    @cached_property
    def opened(self) -> Model | Flat | UsersModel | Channel:
        """What ``channel`` names. A key that cannot act on it is refused."""
        found, name = self._open(), self.channel
        if not isinstance(found, Response):
            self._refuse((*RESPONSE_KEYS, "align"), f"describes a response, but {name} is none")
        else:
            found = self.aligned(found)
        if isinstance(found, UMa):
            self._refuse(["max_delay"], f"stretches a profile, but {name} draws its own delays")
        if isinstance(found, Flat | UsersModel):
            self._refuse(["max_delay"], f"stretches a profile, but {name} is none")
            if isinstance(found, Flat) and self.aside().max_doppler:
                self._refuse(["max_doppler", "speed_kmh"], f"cannot act on {name}, which is still")
        elif not isinstance(found, Model):
            keys = "max_delay", "max_doppler", "speed_kmh"
            self._refuse(keys, f"and the like shape a profile, but {name} holds given paths")
        if isinstance(found, Profile):
            return replace(found, rays=self.rays or found.rays)
        if self.aside().rays not in (None, getattr(found, "rays", 1)):
            raise ValueError(f"rays divides a profile's taps, but {name} has its own rays")
        return found

    def aligned(self, response: Response) -> Response:
        """``response``, as ``align`` asks for it."""
        return align(response, self.align == "antenna") if self.align else response

    @property
    def align_note(self) -> str:
        """What a heading says of that."""
        lost = "; aligned, which loses the Doppler, drift and fading that all paths have in common"
        return lost if self.align else ""

    def _open(self) -> Model | Flat | UsersModel | Channel:
        name = self.channel
        if name in SCALED:
            # Stretched to a max_delay, it keeps nothing of its own spread.
            spread = (self if self.max_delay is None else self.aside()).delay_spread
            return SCALED[name](name[-1], DELAY_SPREAD if spread is None else spread)
        if name in FIXED | FLAT or isinstance(name, ClassPath):
            if self.aside().delay_spread not in (None, DELAY_SPREAD):
                raise ValueError(
                    "delay_spread scales a TDL profile, a CDL or normalised delays, but the "
                    f"channel is {name}"
                )
            return _built(name) if isinstance(name, ClassPath) else (FIXED | FLAT)[name]
        if not (Path(name).suffix or Path(name).is_file() or name in SAMPLES):
            hint = suggest(name, [*FIXED, *SCALED, *FLAT, *SAMPLES])
            raise ValueError(f"channel {name!r} is neither a file nor built in; {hint}")
        spread, keywords = self.delay_spread, {key: getattr(self, key) for key in RESPONSE_KEYS}
        if self.recorded:
            keywords["carrier_frequency"] = self.carrier_frequency
        try:
            return load_channel(name, spread, **keywords)
        except ValueError:
            if spread != DELAY_SPREAD:  # Recipes may state that value for any channel.
                raise
            return load_channel(name, None, **keywords)

    def _refuse(self, keys: tuple[str, ...] | list[str], why: str) -> None:
        if idle := [key for key in keys if self.aside().sets(key)]:
            raise ValueError(f"{idle[0]} {why}")


def _built(name: ClassPath) -> Model | UsersModel | Channel:
    """One of our classes is used as a name or a file would be. A subclass may draw its own way."""
    found = build_part(name, {}, object)
    ours = type(found) in get_args(Model) or isinstance(found, Channel)
    return found if ours else UsersModel(found)
