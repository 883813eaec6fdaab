"""The paper's layout: one strong pilot in a guard of whole delay bins."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchotfs._support import checks
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.base import Layout as Layout, sent_pilot
from torchotfs.waveform.pulses.shapes import RRC

VEH_A_DELAY = 2.51e-6
"""Seconds. The largest delay of Veh-A, which sets the paper's guard."""

DELAY_MARGIN = 2
"""Bins before the first path and after the last that the paper's guard leaves for the pulse."""

DOPPLER_MARGIN = 6
"""Bins past the largest Doppler that are read. At roll-off 0.2 the rest is below −44 dB."""


class PointPilot(Layout):
    """The paper's training frame: one pilot at (M/2, N/2), in a guard of 2k_max + 5 delay bins.

    Args:
        grid: Frame size.
        max_delay: Largest delay to allow for, in seconds: ``k_max = ⌈B·max_delay⌉``.
        max_doppler: Largest Doppler to allow for, in Hz. By default half of all bins are read,
            and more on a grid so small that the pulse's tail would fill them.
        pdr_db: Pilot energy over data energy. A scalar tensor carries gradients.

    Attributes:
        position: Of the pilot.
        delay: The delay taps that the pilot reveals.
        doppler: The Doppler taps that are read. They may span more than the Doppler period.
        doppler_reach: The largest Doppler, in bins, of a path whose main taps are all read.

    Example:
        >>> pilot = PointPilot(Grid())
        >>> len(pilot.guard), pilot.num_symbols
        (21, 1450)
    """

    def __init__(
        self,
        grid: Grid,
        max_delay: float = VEH_A_DELAY,
        max_doppler: float | None = None,
        pdr_db: float | Tensor = 0.0,
    ) -> None:
        super().__init__(grid)
        checks.learnable("pdr_db", pdr_db, -60, 60)
        self.max_delay = checks.number("max_delay", max_delay, 0)
        self.max_doppler, self.pdr_db = max_doppler, pdr_db
        self.position = grid.delay_bins // 2, grid.doppler_bins // 2

        reach = whole_bins(max_delay * grid.bandwidth) + DELAY_MARGIN
        if 2 * reach + 1 >= grid.delay_bins:
            raise ValueError(
                f"a max_delay of {max_delay:g} s needs a guard of {2 * reach + 1} delay bins, "
                f"which leaves none of the grid's {grid.delay_bins} for data"
            )
        self.guard = range(self.position[0] - reach, self.position[0] + reach + 1)
        self.delay = range(-DELAY_MARGIN, reach + 1)

        margin, quarter = _doppler_margin(grid), grid.doppler_bins // 4
        spread = quarter - DOPPLER_MARGIN if quarter > DOPPLER_MARGIN else quarter
        if max_doppler is not None:
            spread = whole_bins(checks.number("max_doppler", max_doppler, 0) * grid.duration)
            if 2 * spread >= grid.doppler_bins:
                raise ValueError(
                    f"max_doppler must lie a bin within half the Doppler period, "
                    f"{grid.doppler_period / 2:g} Hz, got {max_doppler:g} Hz"
                )
        self.doppler = range(-spread - margin, spread + margin + 1)
        self.doppler_reach = min(spread + DOPPLER_MARGIN / 2, (grid.doppler_bins - 1) / 2)

    @property
    def pilot_energy(self) -> float | Tensor:
        """Energy of the pilot."""
        return pilot_energy(self.grid, self.pdr_db)

    @property
    def symbol_energy(self) -> float | Tensor:
        return (self.grid.size - self.pilot_energy) / self.num_symbols

    def pilot(self, like: Tensor) -> Tensor:
        """The frame ``[M, N]`` with the pilot alone, in the dtype and on the device of ``like``."""
        frame = like.new_zeros(self.grid.shape)
        frame[self.position] = 1
        return frame * self.pilot_energy**0.5

    def estimator(self) -> Callable[[Tensor], Any] | str | None:
        """``PilotEstimator``, unless a subclass sends something else at ``position``."""
        ratio = (sent_pilot(self)[self.position] / self.pilot_energy**0.5).item()
        return "pilot" if abs(ratio - 1) < 1e-3 else None

    def pilot_shifts(self, streams: int) -> list[int]:
        """The pilots share the guard, spread evenly along Doppler."""
        n = self.grid.doppler_bins
        # The pulses' tails may overlap, but not the paths of two pilots.
        reach = (n // streams - 2) // 2
        if streams > 1 and reach < (self.max_doppler or 0) * self.grid.duration + 1:
            raise ValueError(
                f"{streams} pilots do not fit into {n} Doppler bins at this max_doppler"
            )
        return [t * n // streams for t in range(streams)]


def pilot_energy(grid: Grid, pdr_db: float | Tensor) -> float | Tensor:
    """The pilot's part of a frame's energy. As a scalar on the CPU, it suits any device."""
    level = pdr_db.reshape(()).cpu() if isinstance(pdr_db, Tensor) else pdr_db
    return grid.size / (1 + 10 ** (-level / 10))


def narrower_guards(layout: PointPilot) -> list[PointPilot]:
    """The same pilot in each narrower guard. A subclass that changes its frames has none."""
    own = "forward", "__call__", "pilot", "extract", "estimator", "pilot_energy", "symbol_energy"
    changed = any(
        name in vars(layout) or getattr(type(layout), name) is not getattr(PointPilot, name)
        for name in own
    )
    if changed or layout.reserved is not None or layout._forward_hooks or layout._forward_pre_hooks:
        return []
    delays = (k / layout.grid.bandwidth for k in range(layout.delay[-1] - DELAY_MARGIN))
    return [PointPilot(layout.grid, delay, layout.max_doppler, layout.pdr_db) for delay in delays]


def _doppler_margin(grid: Grid) -> int:
    """``DOPPLER_MARGIN``, and as much more as the pulse's tail outlasts the paper's.

    A tail as long along delay loses more past ``DELAY_MARGIN``, so more bins would not help.
    """
    usual = max(RRC().doppler.margin, grid.pulse.delay.margin)
    return DOPPLER_MARGIN + max(grid.pulse.doppler.margin - usual, 0)


def whole_bins(extent: float) -> int:
    """Round up, but not because of the rounding error in a whole number of bins."""
    return math.ceil(extent - 1e-6)
