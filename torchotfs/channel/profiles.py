"""Power-delay profiles, from which Rayleigh-fading paths are drawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchotfs._support import checks, draws, sionna
from torchotfs.channel.paths import Paths

LINE_OF_SIGHT_DOPPLER = 0.7
"""Of ν_max, as TR 38.901 sets it in 7.7.2."""


@dataclass(frozen=True)
class Profile:
    """Delays and mean powers of a channel's paths. Drawn channels have unit mean power.

    Args:
        delay: Seconds, one per path.
        power_db: Relative mean power of each path.
        line_of_sight: The first path does not fade, and has a Doppler of 0.7 ν_max.

    Example:
        >>> VEH_A.draw(8, max_doppler=1e3, seed=0).gain.shape
        torch.Size([8, 6])
    """

    delay: Sequence[float]
    power_db: Sequence[float]
    line_of_sight: bool = False

    def __post_init__(self) -> None:
        delay = checks.as_real("delay", self.delay)
        power_db = checks.as_real("power_db", self.power_db)
        if delay.ndim != 1 or not len(delay) or power_db.shape != delay.shape:
            raise ValueError(
                "delay and power_db must both have shape [P], one per path, "
                f"got {list(delay.shape)} and {list(power_db.shape)}"
            )
        checks.number("delay", float(delay.min()), 0)
        checks.set_fields(self, delay=tuple(delay.tolist()), power_db=tuple(power_db.tolist()))

    @classmethod
    def tdl(cls, model: str, delay_spread: float = 100e-9) -> "Profile":
        """TDL-A to TDL-E of 3GPP TR 38.901. D and E have a line of sight.

        Args:
            model: ``"A"`` to ``"E"``.
            delay_spread: Root-mean-square, in seconds.
        """
        if str(model).upper() not in tuple("ABCDE"):
            raise ValueError(f"model must be one of A, B, C, D and E, got {model!r}")
        with sionna.building():
            # The carrier only matters to the Dopplers, which are drawn here.
            tdl = sionna.phy().channel.tr38901.TDL(
                model.upper(), 1.0, 1e9, precision="double", device="cpu"
            )
        delay = (tdl.delays * checks.number("delay_spread", delay_spread, 0)).tolist()
        power = tdl.mean_powers.tolist()
        if tdl.los:
            direct = float(tdl.mean_power_los)
            delay, power = [delay[0], *delay], [direct, power[0] - direct, *power[1:]]
        return cls(delay, [10 * math.log10(share) for share in power], tdl.los)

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
    ) -> Paths:
        """Independent channels: Rayleigh gains, and Dopplers ``max_doppler · cos θ``.

        Args:
            batch: Shape of the batch.
            max_doppler: ν_max in Hz. Each θ is uniform.
            generator: Source of randomness, unless ``seed`` is given.
            seed: In place of a generator.
            carrier_frequency: Hz, for moving paths.
            dtype: Of the gains. A real one names their precision.
        """
        source = draws.choose(generator, seed)
        sizes = batch if isinstance(batch, Sequence) else [batch]
        shape = (*(checks.whole("batch", size, 0) for size in sizes), len(self.delay))
        angle = 2 * math.pi * draws.uniform(draws.fork(source, "angle"), shape)
        doppler = checks.number("max_doppler", max_doppler, 0) * angle.cos()
        share = (angle.new_tensor(self.power_db) * (math.log(10) / 10)).softmax(-1)
        gain = draws.normal(draws.fork(source, "gain"), shape)
        if self.line_of_sight:
            gain[..., 0], doppler[..., 0] = gain[..., 0].sgn(), LINE_OF_SIGHT_DOPPLER * max_doppler
        gain = (gain * share.sqrt()).to(dtype.to_complex())
        return Paths(gain, angle.new_tensor(self.delay), doppler, None, carrier_frequency)


VEH_A = Profile([0, 0.31e-6, 0.71e-6, 1.09e-6, 1.73e-6, 2.51e-6], [0, -1, -9, -10, -15, -20])
"""Vehicular A of ITU-R M.1225, the paper's channel."""

ETU = Profile(
    [delay * 1e-9 for delay in (0, 50, 120, 200, 230, 500, 1600, 2300, 5000)],
    [-1, -1, -1, 0, 0, 0, -3, -5, -7],
)
"""Extended Typical Urban of 3GPP TS 36.101."""
