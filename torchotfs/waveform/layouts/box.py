"""A point pilot whose guard is narrow in Doppler too."""

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.bounded import BoundedPilot
from torchotfs.waveform.layouts.point import DELAY_MARGIN

DOPPLER_MARGIN = 2
"""Bins past the largest Doppler that are read. The estimator infers the tails beyond."""


class BoxPilot(BoundedPilot):
    """One pilot at (M/2, N/2), in a guard of 2k_max + 5 by 4l_max + 5 bins.

    A guard that would pass the frame's edge in Doppler takes whole delay bins.

    Args:
        grid: Frame size.
        max_delay: Largest delay to allow for, in seconds: ``k_max = ⌈B·max_delay⌉``.
        max_doppler: Largest Doppler, in Hz: ``l_max = ⌈T·max_doppler⌉``.
        pdr_db: Pilot energy over data energy. A scalar tensor carries gradients.
        streams: Of a ``MimoLink``. Each further pilot widens the guard by 2l_max + 5 bins.

    Example:
        >>> BoxPilot(Grid(), 2.51e-6, 1e3).num_symbols
        2311
    """

    def __init__(
        self,
        grid: Grid,
        max_delay: float,
        max_doppler: float,
        pdr_db: float | Tensor = -10.0,
        streams: int = 1,
    ) -> None:
        super().__init__(grid, max_delay, max_doppler, pdr_db)
        (m, n), self.streams = grid.shape, checks.whole("streams", streams, 1)
        self.position = row, column = m // 2, n // 2
        late, fast = self.reach[0] + DELAY_MARGIN, self.reach[1] + DOPPLER_MARGIN
        if 2 * late + 1 > m:
            raise ValueError(
                f"a max_delay of {max_delay:g} s needs a guard of {2 * late + 1} delay bins, "
                f"but the grid has {m}"
            )
        if streams * (2 * fast + 1) > n:
            raise ValueError(
                f"a max_doppler of {max_doppler:g} Hz needs {2 * fast + 1} Doppler bins for each "
                f"of {streams} pilots, but the grid has {n}"
            )
        self.delay, self.doppler = range(-DELAY_MARGIN, late + 1), range(-fast, fast + 1)
        side, rows = fast + self.reach[1], range(row - late, row + late + 1)
        columns = range(column - side, column + self.pilot_shifts(streams)[-1] + side + 1)
        if len(columns) >= n:
            self.guard = rows
        else:
            self.reserved = box = torch.zeros(m, n, dtype=torch.bool, device="cpu")
            box[rows.start : rows.stop, indices(columns, box.device) % n] = True
        if len(self.guard) == m:
            raise ValueError("the guard for this max_delay and max_doppler leaves no bin for data")

    def pilot(self, like: Tensor) -> Tensor:
        """The frame ``[M, N]`` with the pilot alone, in the dtype and on the device of ``like``."""
        frame = like.new_zeros(self.grid.shape)
        frame[self.position] = 1
        return frame * self.pilot_energy**0.5

    def pilot_shifts(self, streams: int) -> list[int]:
        """The pilots lie side by side along Doppler."""
        if streams > self.streams:
            raise ValueError(f"this BoxPilot has no room for {streams} pilots: pass it {streams=}")
        return [t * len(self.doppler) for t in range(streams)]

    def window(self, streams: int = 1) -> tuple[range, range]:
        """The delay and Doppler taps that each pilot shows."""
        return self.delay, self.doppler
