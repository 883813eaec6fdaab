"""The urban macrocell of 3GPP TR 38.901, from Sionna's generator."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks, draws, sionna
from torchotfs._support.numerics import full_precision, power
from torchotfs.channel.models.clusters import RAY_OFFSETS, Rays
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.profiles import batch_shape
from torchotfs.channel.models.responses import Response

CARRIER_FREQUENCY = 2.4e9
"""Hz, unless told."""

VERSIONS = ("19.2", "16.1")
"""Of TR 38.901, whose table 7.5-6 sets the spreads of delay and angle."""

SUBCLUSTER_DELAYS = (0,) * 8 + (1.28,) * 4 + (2.56,) * 4 + (1.28,) * 2 + (0,) * 2
"""Of each ray of the two strongest clusters, in units of a cluster's delay spread: table 7.5-5."""

SETTINGS = {"precision": "double", "device": "cpu"}
"""Given to all of Sionna's parts, so that its global configuration has no say."""


@dataclass(frozen=True)
class UMa:
    """The downlink to an outdoor user without line of sight, in TR 38.901's urban macrocell.

    Each draw is a new user in a sector, who travels level in a random direction. Path loss and
    shadowing are left out, and every draw has unit power.

    Args:
        max_delay: Seconds that a pilot's guard should allow for. The model's delays have no
            bound, so some rays come later. This changes no draw.
        cutoff: ``draw`` drops the rays that come later than so many seconds. The default lies
            just within the default grid's delay period.
        version: Of the standard: ``"19.2"``, or ``"16.1"``, whose rays leave the base station
            over about twice the angle.

    Example:
        >>> UMa().draw(2, max_doppler=300.0, seed=0).gain.shape
        torch.Size([2, 400])
        >>> UMa().response(2, speed_kmh=50, seed=0, snapshots=20).values.shape
        torch.Size([2, 32, 20, 48])
    """

    max_delay: float = 4e-6
    cutoff: float = 16e-6
    version: str = "19.2"

    def __post_init__(self) -> None:
        if str(self.version) not in VERSIONS:
            raise ValueError(f"version must be one of {VERSIONS}, got {self.version!r}")
        checks.set_fields(self, version=str(self.version))
        max_delay = checks.number("max_delay", self.max_delay, 0)
        checks.set_fields(self, max_delay=max_delay, cutoff=checks.positive("cutoff", self.cutoff))

    @property
    def rays(self) -> int:
        """In each cluster."""
        return len(RAY_OFFSETS)

    @full_precision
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
        """Independent channels ``[..., P]`` between upright, isotropic, vertical antennas.

        Args:
            batch: Shape of the batch.
            max_doppler: ν_max in Hz, which a ray from straight ahead would have.
            generator: Source of randomness, unless ``seed`` is given.
            seed: In place of a generator.
            carrier_frequency: Hz, for moving paths. Above 6 GHz it also sets the spreads of delay
                and angle, which are otherwise those of 6 GHz.
            dtype: Of the gains. A real one names their precision.
            receivers: R antennas in a level row, half a wavelength apart. With this or
                ``transmitters``, the paths are ``[..., R, T, P]``.
            transmitters: T, likewise, in a row that faces the sector.
        """
        carrier = _carrier(CARRIER_FREQUENCY if carrier_frequency is None else carrier_frequency)
        seeds = _seeds(draws.choose(generator, seed), batch)
        users = [_rays(trial, carrier, self.version) for trial in seeds.flatten().tolist()]
        direction, *columns = (
            torch.stack(column).reshape(*seeds.shape, -1).to(seeds.device)
            for column in zip(*users, strict=True)
        )
        rays = Rays(*columns)
        late = rays.delay > self.cutoff
        gain = rays.gain.masked_fill(late, 0)
        gain = gain / power(gain).sum(-1, keepdim=True).sqrt()
        rays = rays._replace(gain=gain, delay=rays.delay.masked_fill(late, 0))
        return rays.paths(direction, max_doppler, carrier_frequency, dtype, receivers, transmitters)

    @full_precision
    def response(
        self,
        batch: int | Sequence[int],
        speed_kmh: float,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
        snapshots: int,
        step: float = 5e-4,
        subcarriers: int = 48,
        subcarrier_spacing: float = 180e3,
        carrier_frequency: float = CARRIER_FREQUENCY,
    ) -> Response:
        """Noise-free channel state ``[..., 32, S, C]``, each item scaled to unit mean power.

        The base station has a tilted panel of 4 × 4 cross-polarised pairs with the standard's
        pattern. The user has one isotropic antenna, held at a random angle. No ray is dropped.

        Args:
            batch: Shape of the batch.
            speed_kmh: Of the user.
            generator: Source of randomness, unless ``seed`` is given.
            seed: In place of a generator.
            snapshots: S.
            step: Seconds between snapshots.
            subcarriers: C.
            subcarrier_spacing: Hz.
            carrier_frequency: Hz.
        """
        speed = checks.number("speed_kmh", speed_kmh, 0) / 3.6
        snapshots, step = checks.whole("snapshots", snapshots), checks.positive("step", step)
        subcarriers = checks.whole("subcarriers", subcarriers)
        spacing = checks.positive("subcarrier_spacing", subcarrier_spacing)
        carrier = _carrier(carrier_frequency)
        seeds = _seeds(draws.choose(generator, seed), batch)
        states = [
            _state(trial, carrier, self.version, speed, snapshots, step, subcarriers, spacing)
            for trial in seeds.flatten().tolist()
        ]
        values = torch.stack(states).reshape(*seeds.shape, -1, snapshots, subcarriers)
        return Response(values.to(seeds.device), step, spacing, carrier)


def _carrier(frequency: float) -> float:
    """``frequency``, if the standard covers it."""
    return checks.number("carrier_frequency in Hz", frequency, 0.5e9, 100e9)


def _seeds(source: draws.Source, batch: int | Sequence[int]) -> Tensor:
    """One for each item. Sionna's generator keeps 32 bits."""
    seeds = draws.integers(draws.fork(source, "user"), batch_shape(batch), 2**32)
    return checks.not_empty("batch", seeds)


@contextlib.contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Sionna's generator for a while. Its ``config.seed`` would reseed torch's too."""
    generator = sionna.phy().config.torch_rng("cpu")
    state = generator.get_state()
    try:
        generator.manual_seed(seed)
        with sionna.building():
            yield
    finally:
        generator.set_state(state)


@functools.lru_cache(maxsize=8)
def _model(carrier: float, version: str, panel: bool) -> Any:
    """Sionna's UMa, whose base station has a panel or else one antenna like the user's."""
    parts = sionna.phy().channel.tr38901
    user = station = parts.Antenna("single", "V", "omni", carrier, **SETTINGS)
    if panel:
        station = parts.AntennaArray(4, 4, "dual", "cross", "38.901", carrier, **SETTINGS)
    model = parts.UMa(
        carrier,
        "low",
        user,
        station,
        "downlink",
        enable_pathloss=False,
        enable_shadow_fading=False,
        # With one user this changes no distribution, but the rays then come with their phases.
        enable_spatial_consistency=not panel,
        spec_version=version,
        **SETTINGS,
    )
    model.return_rays = not panel
    # Only a model's first user is given an indoor distance, which shifts all its other draws.
    with _seeded(0):
        model.set_topology(*_topology(1.0), los=False)
    return model


def _topology(speed: float) -> list[Tensor]:
    """Places and orientations of a user and a station, the user's velocity, and being indoors."""
    place = sionna.phy().channel.gen_single_sector_topology
    speeds = {"min_ut_velocity": speed, "max_ut_velocity": speed}
    return list(place(1, 1, "uma", indoor_probability=0.0, **speeds, **SETTINGS))


def _upright_topology() -> list[Tensor]:
    """At 1 m/s, with both ends turned about the vertical alone."""
    topology = _topology(1.0)
    for orientation in topology[2:4]:
        orientation[..., 1:] = 0
    return topology


@functools.lru_cache(maxsize=2048)
def _rays(seed: int, carrier: float, version: str) -> tuple[Tensor, ...]:
    """One user's direction of travel ``[1]``, then the fields of ``Rays``: 22 kB."""
    with _seeded(seed):
        model, topology = _model(carrier, version, False), _upright_topology()
        model.set_topology(*topology, los=False)
        _, tap_delays, rays = model(1, 1.0)
        user, station, velocity = (x.flatten() for x in topology[2:5])
        delay, strongest = rays.delays.flatten(), rays.strongest_cluster_indices.flatten()
        # Each strong cluster adds two taps to Sionna's, which tell the spread within a cluster.
        added = tap_delays.sum() - delay.sum() - 2 * delay[strongest].sum()
        spread = added / (len(strongest) * sum(set(SUBCLUSTER_DELAYS)))
        delay = delay.unsqueeze(-1).repeat(1, len(RAY_OFFSETS))
        delay[strongest] += spread * delay.new_tensor(SUBCLUSTER_DELAYS)
        # Vertical antennas see only the first of a ray's four polarisation phases.
        gain = torch.polar(rays.powers.sqrt().unsqueeze(-1), rays.phases[..., 0])
        direction = velocity[1].atan2(velocity[0]) - user[0]
        angles = rays.aoa - user[0], rays.zoa, rays.aod - station[0], rays.zod
        return tuple(x.flatten() for x in (direction, gain, delay, *angles))


def _state(
    seed: int,
    carrier: float,
    version: str,
    speed: float,
    snapshots: int,
    step: float,
    count: int,
    spacing: float,
) -> Tensor:
    """One user's channel state ``[32, S, C]``."""
    with _seeded(seed):
        channel, model = sionna.phy().channel, _model(carrier, version, True)
        model.set_topology(*_topology(speed), los=False)
        frequencies = (torch.arange(count, dtype=torch.float64) - count // 2) * spacing
        values = channel.cir_to_ofdm_channel(frequencies, *model(snapshots, 1 / step))[0, 0, 0, 0]
        return (values / power(values).mean().sqrt()).to(torch.complex64)
