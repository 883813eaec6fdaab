"""A chirp under the data: no guard, and no peak in time (after arXiv 2404.04182).

The chirp ``exp(jπuq²/MN)``, delayed by k samples, is itself shifted by −uk Doppler bins. So its
self-ambiguity is zero but on the lattice l = uk mod MN, and the slope u places that lattice.
"""

import functools
import math

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.bounded import BoundedPilot
from torchotfs.waveform.zak import to_frame

MAX_SLOPES = 2048
"""That are tried. On a large grid, many are about as good as the best."""

MOST_READ = 0.75
"""Share of a frame's MN dimensions that the taps may take. The rest shows the data's power."""


class SpreadPilot(BoundedPilot):
    """A chirp of constant magnitude, added to a frame in which every bin carries a symbol.

    Until they are decoded, the data are the pilot's noise. So use it with ``iterations``.

    Args:
        grid: Frame size. It may be any, if it has more bins than the paths have taps.
        max_delay: Largest delay to allow for, in seconds.
        max_doppler: Largest Doppler, in Hz. Neither need lie within the grid's period.
        pdr_db: Pilot energy over data energy. A scalar tensor carries gradients.

    Attributes:
        delay: The delay taps that are read. They hold the pulse's tails where the grid allows.
        doppler: The same for Doppler.

    Example:
        >>> SpreadPilot(Grid(), 2.51e-6, 1e3).num_symbols
        2500
    """

    def __init__(
        self, grid: Grid, max_delay: float, max_doppler: float, pdr_db: float | Tensor = -10.0
    ) -> None:
        super().__init__(grid, max_delay, max_doppler, pdr_db)
        self.delay, self.doppler = self.window()

    def pilot(self, like: Tensor) -> Tensor:
        """The frame ``[M, N]`` with the pilot alone, in the dtype and on the device of ``like``."""
        return self._chirps(1, like)[0]

    def pilots(self, streams: int, like: Tensor) -> Tensor:
        """Copies ``[T, M, N]`` of one chirp, MN/T Doppler bins apart."""
        return super().pilots(1, like) if streams == 1 else self._chirps(streams, like)

    def window(self, streams: int = 1) -> tuple[range, range]:
        """Taps of which no two, of any streams, turn the pilots into the same signal."""
        (late, fast), pulse, size = self.reach, self.grid.pulse, self.grid.size
        clear = (_best_slope(size, late, 2 * fast, streams)[1] - 1) // 2
        for margin in range(min(clear, max(pulse.delay.margin, pulse.doppler.margin, 1)), 0, -1):
            k, l = (min(margin, max(shape.margin, 1)) for shape in (pulse.delay, pulse.doppler))
            delay, doppler = range(-k, late + k + 1), range(-fast - l, fast + l + 1)
            if streams * len(delay) * len(doppler) <= MOST_READ * size:
                return delay, doppler
        raise ValueError(
            f"no chirp of {size} samples tells apart {streams} × {late + 3} × {2 * fast + 3} taps "
            "(streams, delay, Doppler): lower max_delay or max_doppler, or take a larger grid"
        )

    def _chirps(self, streams: int, like: Tensor) -> Tensor:
        size, (late, fast) = self.grid.size, self.reach
        self.window(streams)
        slope, q = _best_slope(size, late, 2 * fast, streams)[0], indices(range(size), like.device)
        shifts = indices(range(streams), like.device).unsqueeze(-1) * (size // streams)
        # In whole half-turns over MN, so that it is exact, and periodic for an odd MN too.
        turns = (q * (q + size % 2) % (2 * size) * slope + 2 * shifts * q) % (2 * size)
        samples = phasor(turns.double() / (2 * size), like.dtype.to_complex())
        return to_frame(samples, self.grid) * (self.pilot_energy / size) ** 0.5


@functools.lru_cache(maxsize=64)
def _best_slope(size: int, delays: int, dopplers: int, streams: int) -> tuple[int, int]:
    """The slope whose lattice keeps farthest from lags of ±``delays`` by ±``dopplers``.

    Returns:
        It, and that distance in bins. A slope prime to ``size`` also makes the spectrum flat.
    """
    slopes = [u for u in range(1, size + 1) if math.gcd(u, size) == 1]
    u = torch.tensor(slopes[:: math.ceil(len(slopes) / MAX_SLOPES)], device="cpu")
    k = indices(range(delays + math.isqrt(size) + 2), u.device)
    clearance = torch.full_like(u, size)
    for apart in range(1 - streams, streams):
        l = (u.unsqueeze(-1) * k + apart * (size // streams)) % size
        distance = torch.maximum(k - delays, torch.minimum(l, size - l) - dopplers)
        if not apart:
            distance[:, 0] = size - dopplers
        clearance = torch.minimum(clearance, distance.amin(-1))
    return int(u[clearance.argmax()]), int(clearance.max())
