"""The clustered delay lines of 3GPP TR 38.901, and rays with directions as paths."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchotfs._support import checks, draws, sionna
from torchotfs._support.numerics import phasor
from torchotfs.channel.models.arrays import between_arrays
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.profiles import batch_shape, model_letter

RAY_OFFSETS = tuple(
    sign * offset
    for offset in (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
    for sign in (1, -1)
)
"""Of a cluster's rays from its centre, in units of its angular spread: table 7.5-3."""

SPREADS = {"aoa": "cASA", "zoa": "cZSA", "aod": "cASD", "zod": "cZSD"}
"""The angles of ``Rays`` in order, each with its spread within a cluster, as Sionna names them."""


class Rays(NamedTuple):
    """A downlink's rays ``[..., P]``. Angles are radians, and azimuths count from broadside."""

    gain: Tensor
    delay: Tensor
    arrival: Tensor
    arrival_zenith: Tensor
    departure: Tensor
    departure_zenith: Tensor

    def paths(
        self,
        direction: Tensor,
        max_doppler: float,
        carrier_frequency: float | None,
        dtype: torch.dtype,
        receivers: int | None,
        transmitters: int | None,
    ) -> Paths:
        """As met by a receiver that travels level, towards the azimuth ``direction`` ``[..., 1]``.

        With either count of antennas, ``[..., R, T, P]`` for level arrays at half a wavelength.
        """
        closing = self.arrival_zenith.sin() * (self.arrival - direction).cos()
        doppler = checks.number("max_doppler", max_doppler, 0) * closing
        paths = Paths(self.gain, self.delay, doppler, None, carrier_frequency)
        if receivers is not None or transmitters is not None:
            paths = between_arrays(
                paths,
                (self.arrival_zenith.sin() * self.arrival.sin()).asin(),
                (self.departure_zenith.sin() * self.departure.sin()).asin(),
                1 if receivers is None else receivers,
                1 if transmitters is None else transmitters,
            )
        return paths.to(dtype)


@dataclass(frozen=True)
class CDL:
    """CDL-A to CDL-E of 3GPP TR 38.901, 7.7.1. Drawn channels have unit mean power.

    This is the downlink to a moving receiver, between isotropic, vertically polarised antennas.
    Each cluster has 20 rays. D and E begin with one more, the line of sight.

    Args:
        model: ``"A"`` to ``"E"``.
        delay_spread: Root-mean-square, in seconds.
        direction: Azimuth of the receiver's level travel, in radians from the x axis of the
            standard's angles. Unless given, it is uniform and each draw has its own.

    Example:
        >>> CDL("C", 300e-9).draw(8, max_doppler=300.0, seed=0, receivers=2).gain.shape
        torch.Size([8, 2, 1, 480])
    """

    model: str
    delay_spread: float = 100e-9
    direction: float | None = None

    def __post_init__(self) -> None:
        spread = checks.number("delay_spread", self.delay_spread, 0)
        checks.set_fields(self, model=model_letter(self.model), delay_spread=spread)
        if self.direction is not None:
            turn = 2 * math.pi  # More than this is an angle in degrees.
            direction = checks.number("direction in radians", self.direction, -turn, turn)
            checks.set_fields(self, direction=direction)

    @property
    def rays(self) -> int:
        """In each cluster."""
        return len(RAY_OFFSETS)

    @property
    def max_delay(self) -> float:
        """The largest delay, in seconds."""
        return float(max(_table(self.model)["delays"])) * self.delay_spread

    def stretched(self, max_delay: float) -> "CDL":
        """The same model with its delays scaled to end at ``max_delay`` seconds."""
        last = max(_table(self.model)["delays"])
        return replace(self, delay_spread=checks.number("max_delay", max_delay, 0) / last)

    def draw(
        self,
        batch: int | Sequence[int] = (),
        max_doppler: float = 1e3,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
        carrier_frequency: float | None = None,
        dtype: torch.dtype = torch.complex64,
        receivers: int | None = None,
        transmitters: int | None = None,
    ) -> Paths:
        """Independent channels ``[..., P]``, a path for each ray and each cluster's in a row.

        Args:
            batch: Shape of the batch.
            max_doppler: ν_max in Hz, which a ray from straight ahead would have.
            generator: Source of randomness, unless ``seed`` is given.
            seed: In place of a generator.
            carrier_frequency: Hz, for moving paths.
            dtype: Of the gains. A real one names their precision.
            receivers: R antennas along the y axis, half a wavelength apart. With this or
                ``transmitters``, the paths are ``[..., R, T, P]``.
            transmitters: T, likewise.
        """
        source, sizes = draws.choose(generator, seed), batch_shape(batch)
        rays = self._rays(source, sizes)
        direction = 2 * math.pi * draws.uniform(draws.fork(source, "direction"), (*sizes, 1))
        if self.direction is not None:
            direction.fill_(self.direction)
        return rays.paths(direction, max_doppler, carrier_frequency, dtype, receivers, transmitters)

    def _rays(self, source: draws.Source, sizes: tuple[int, ...]) -> Rays:
        table = _table(self.model)
        shape = (*sizes, len(table["delays"]), self.rays)
        phase = draws.uniform(draws.fork(source, "gain"), shape)

        def per_ray(name: str) -> Tensor:
            return phase.new_tensor(table[name]).unsqueeze(-1).expand(shape)

        share = (phase.new_tensor(table["powers"]) * (math.log(10) / 10)).softmax(-1)
        gain = phasor(phase) * (share / self.rays).sqrt().unsqueeze(-1)
        if table["los"]:
            gain[..., 0, :] *= math.sqrt(self.rays)
        angles = []
        for name, spread in SPREADS.items():
            # Shuffling each angle's offsets within a cluster couples the rays at random.
            order = draws.uniform(draws.fork(source, name), shape).argsort(-1)
            offset = table[spread] * phase.new_tensor(RAY_OFFSETS)[order]
            if table["los"]:
                offset[..., 0, :] = 0
            angles.append((per_ray(name) + offset).deg2rad())
        # The line of sight is the table's first row, of which one ray is kept.
        first = self.rays - 1 if table["los"] else 0
        columns = gain, per_ray("delays") * self.delay_spread, *angles
        return Rays(*(column.flatten(-2)[..., first:] for column in columns))


@functools.cache
def _table(model: str) -> dict[str, Any]:
    """One of tables 7.7.1-1 to 7.7.1-5, from Sionna's copy. Angles are in degrees."""
    tables = sionna.phy().channel.tr38901.models
    return dict(tables.load_json(tables.parameter_file(f"CDL-{model}.json")))
