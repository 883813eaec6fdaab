"""Power-delay profiles, from which Rayleigh-fading paths are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchotfs._support import checks, draws, sionna
from torchotfs._support.numerics import indices, phasor
from torchotfs.channel.models.paths import Paths

LINE_OF_SIGHT_DOPPLER = 0.7
"""Of ν_max, as TR 38.901 sets it in 7.7.2."""


@dataclass(frozen=True)
class Profile:
    """Delays and mean powers of a channel's paths. Drawn channels have unit mean power.

    Args:
        delay: Seconds, one per path.
        power_db: Relative mean power of each path.
        line_of_sight: The first path does not fade, and has a Doppler of 0.7 ν_max.
        rays: Drawn for each path. One ray keeps its magnitude for ever. Many make a tap that
            fades over time, with the Jakes spectrum. A line of sight stays one ray.

    Example:
        >>> VEH_A.draw(8, max_doppler=1e3, seed=0).gain.shape
        torch.Size([8, 6])
        >>> VEH_A.draw(8, max_doppler=300.0, seed=0, rays=20).gain.shape
        torch.Size([8, 120])
    """

    delay: Sequence[float]
    power_db: Sequence[float]
    line_of_sight: bool = False
    rays: int = 1

    def __post_init__(self) -> None:
        delay = checks.as_real("delay", checks.constant("delay", self.delay))
        power_db = checks.as_real("power_db", checks.constant("power_db", self.power_db))
        if delay.ndim != 1 or not len(delay) or power_db.shape != delay.shape:
            raise ValueError(
                "delay and power_db must both have shape [P], one per path, "
                f"got {list(delay.shape)} and {list(power_db.shape)}"
            )
        checks.number("delay", float(delay.detach().min()), 0)
        checks.set_fields(self, delay=tuple(delay.tolist()), power_db=tuple(power_db.tolist()))
        checks.set_fields(self, rays=checks.whole("rays", self.rays))

    @classmethod
    def tdl(cls, model: str, delay_spread: float = 100e-9, rays: int = 20) -> "Profile":
        """TDL-A to TDL-E of 3GPP TR 38.901. D and E have a line of sight.

        Args:
            model: ``"A"`` to ``"E"``.
            delay_spread: Root-mean-square, in seconds.
            rays: For each tap. With one, the taps do not fade as the standard's do.
        """
        model = model_letter(model)
        with sionna.building():
            # The carrier only matters to the Dopplers, which are drawn here.
            tdl = sionna.phy().channel.tr38901.TDL(
                model, 1.0, 1e9, precision="double", device="cpu"
            )
        delay = (tdl.delays * checks.number("delay_spread", delay_spread, 0)).tolist()
        power = tdl.mean_powers.tolist()
        if tdl.los:
            direct = float(tdl.mean_power_los)
            delay, power = [delay[0], *delay], [direct, power[0] - direct, *power[1:]]
        return cls(delay, [10 * math.log10(share) for share in power], tdl.los, rays)

    @property
    def max_delay(self) -> float:
        """The largest delay, in seconds."""
        return max(self.delay)

    def stretched(self, max_delay: float) -> "Profile":
        """The same profile with its delays scaled to end at ``max_delay`` seconds."""
        factor = checks.number("max_delay", max_delay, 0) / (self.max_delay or 1)
        return replace(self, delay=[delay * factor for delay in self.delay])

    def draw(
        self,
        batch: int | Sequence[int] = (),
        max_doppler: float = 1e3,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
        carrier_frequency: float | None = None,
        dtype: torch.dtype = torch.complex64,
        rays: int | None = None,
    ) -> Paths:
        """Independent channels with Dopplers ``max_doppler · cos θ``, each tap's rays in a row.

        A single ray has a Rayleigh gain. Several have equal powers and random phases, and each
        takes its θ from a sector of its own, so that every draw has the Jakes spectrum.

        Args:
            batch: Shape of the batch.
            max_doppler: ν_max in Hz. Each θ is uniform.
            generator: Source of randomness, unless ``seed`` is given.
            seed: In place of a generator.
            carrier_frequency: Hz, for moving paths.
            dtype: Of the gains. A real one names their precision.
            rays: For each tap, in place of the profile's own.
        """
        source = draws.choose(generator, seed)
        rays = self.rays if rays is None else checks.whole("rays", rays)
        shape = (*batch_shape(batch), len(self.delay), rays)
        place = draws.uniform(draws.fork(source, "angle"), shape)
        if rays == 1:
            angle, gain = 2 * math.pi * place, draws.normal(draws.fork(source, "gain"), shape)
        else:
            # Half a circle holds every Doppler once; a whole one would give pairs that beat slowly.
            angle = math.pi / rays * (place + indices(range(rays), place.device))
            phase = draws.uniform(draws.fork(source, "gain"), shape)
            gain = phasor(phase, torch.complex128) / math.sqrt(rays)
        doppler = checks.number("max_doppler", max_doppler, 0) * angle.cos()
        share = (angle.new_tensor(self.power_db) * (math.log(10) / 10)).softmax(-1)
        if self.line_of_sight:
            gain[..., 0, :] = gain[..., 0, :].sgn()
            doppler[..., 0, :] = LINE_OF_SIGHT_DOPPLER * max_doppler
        gain = (gain * share.sqrt().unsqueeze(-1)).to(dtype.to_complex())
        delay = angle.new_tensor(self.delay).repeat_interleave(rays)
        paths = Paths(gain.flatten(-2), delay, doppler.flatten(-2), None, carrier_frequency)
        return paths.map(lambda x: x[..., rays - 1 :]) if self.line_of_sight else paths


def model_letter(model: str) -> str:
    """The capital that names one of the delay lines of TR 38.901."""
    if str(model).upper() not in tuple("ABCDE"):
        raise ValueError(f"model must be one of A, B, C, D and E, got {model!r}")
    return model.upper()


def batch_shape(batch: int | Sequence[int]) -> tuple[int, ...]:
    """The ``batch`` of a draw, as a checked shape."""
    sizes = batch if isinstance(batch, Sequence) else [batch]
    return tuple(checks.whole("batch", size, 0) for size in sizes)


VEH_A = Profile([0, 0.31e-6, 0.71e-6, 1.09e-6, 1.73e-6, 2.51e-6], [0, -1, -9, -10, -15, -20])
"""Vehicular A of ITU-R M.1225, the paper's channel."""

EPA = Profile(
    [delay * 1e-9 for delay in (0, 30, 70, 90, 110, 190, 410)], [0, -1, -2, -3, -8, -17.2, -20.8]
)
"""Extended Pedestrian A of 3GPP TS 36.101."""

EVA = Profile(
    [delay * 1e-9 for delay in (0, 30, 150, 310, 370, 710, 1090, 1730, 2510)],
    [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
)
"""Extended Vehicular A of 3GPP TS 36.101."""

ETU = Profile(
    [delay * 1e-9 for delay in (0, 50, 120, 200, 230, 500, 1600, 2300, 5000)],
    [-1, -1, -1, 0, 0, 0, -3, -5, -7],
)
"""Extended Typical Urban of 3GPP TS 36.101."""
