"""What the pilots share that are built for a largest delay and Doppler."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchotfs._support import checks
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.layouts.point import pilot_energy, whole_bins


class BoundedPilot(Layout):
    """A pilot for paths up to ``max_delay`` and ``max_doppler``, which its estimator relies on.

    Attributes:
        reach: Those two in whole bins.
    """

    def __init__(
        self, grid: Grid, max_delay: float, max_doppler: float, pdr_db: float | Tensor
    ) -> None:
        super().__init__(grid)
        checks.learnable("pdr_db", pdr_db, -60, 60)
        self.max_delay = checks.number("max_delay", max_delay, 0)
        self.max_doppler, self.pdr_db = checks.number("max_doppler", max_doppler, 0), pdr_db
        self.reach = whole_bins(max_delay * grid.bandwidth), whole_bins(max_doppler * grid.duration)

    @property
    def path_bins(self) -> tuple[range, range]:  # type: ignore[override]
        """The delay and Doppler bins in which paths may lie."""
        late, fast = self.reach
        return range(late + 1), range(-fast, fast + 1)

    @property
    def pilot_energy(self) -> float | Tensor:
        """Energy of the pilot."""
        return pilot_energy(self.grid, self.pdr_db)

    @property
    def symbol_energy(self) -> float | Tensor:
        return (self.grid.size - self.pilot_energy) / self.num_symbols

    def window(self, streams: int = 1) -> tuple[range, range]:
        """The delay and Doppler taps that each of so many streams' pilots shows."""
        raise NotImplementedError

    def estimator(self) -> Callable[[Tensor], Any] | str | None:
        """The name of ``SpanEstimator``."""
        return "span"
