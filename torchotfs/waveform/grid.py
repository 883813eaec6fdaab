"""The delay-Doppler grid of one frame, and the lattice of frames in time and frequency."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.waveform.pulses.base import Pulse, Shape, cache_hash
from torchotfs.waveform.pulses.shapes import RRC

MAX_SYMBOLS = 2**22
"""Bins per frame: 64 times a 512 × 128 frame, so only a mistake gets here."""

MAX_FRAME = 10**6
"""Largest frame index in a run. Beyond it float64 no longer holds a phase to −100 dB."""

ORIGIN = ((0, 0),)
"""Frame (0, 0), as a list of frames."""


@dataclass(frozen=True)
class Grid:
    """Size, spacing and pulse of a Zak-OTFS frame. The defaults are the paper's.

    Args:
        delay_bins: M.
        doppler_bins: N.
        doppler_period: ν_p in Hz. The delay period is its inverse.
        pulse: Shapes every symbol, and sets the spacing of frames. B' and T' are tensors where
            they depend on a parameter that carries gradients.

    Example:
        >>> Grid().frame_bandwidth
        3600000.0
    """

    delay_bins: int = 50
    doppler_bins: int = 50
    doppler_period: float = 60e3
    pulse: Pulse = field(default_factory=RRC)

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            delay_bins=checks.whole("delay_bins", self.delay_bins),
            doppler_bins=checks.whole("doppler_bins", self.doppler_bins),
            doppler_period=checks.positive("doppler_period", self.doppler_period),
        )
        checks.whole("delay_bins × doppler_bins", self.size, most=MAX_SYMBOLS)
        checks.instance("pulse", self.pulse, Pulse, "a Pulse such as RRC(0.2, 0.2)")
        for name, shape in ("pulse.delay", self.pulse.delay), ("pulse.doppler", self.pulse.doppler):
            checks.instance(name, shape, Shape, "a Pulse.Shape").check(name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._fingerprint() == other._fingerprint()

    def __hash__(self) -> int:
        key = self._fingerprint()
        return cache_hash(key, key[0])

    def _fingerprint(self) -> tuple[Any, ...]:
        # What is cached is built outside inference mode, and so with gradients on.
        with torch.inference_mode(False):
            delay, doppler = self.pulse.delay.fingerprint(), self.pulse.doppler.fingerprint()
        sizes = self.delay_bins, self.doppler_bins, self.doppler_period
        return delay[0] or doppler[0], sizes, type(self.pulse), delay, doppler

    @property
    def shape(self) -> tuple[int, int]:
        """(M, N)."""
        return self.delay_bins, self.doppler_bins

    @property
    def size(self) -> int:
        """MN, the number of bins."""
        return self.delay_bins * self.doppler_bins

    @property
    def delay_period(self) -> float:
        """τ_p in seconds."""
        return 1 / self.doppler_period

    @property
    def bandwidth(self) -> float:
        """B in Hz. A delay bin is 1/B."""
        return self.delay_bins * self.doppler_period

    @property
    def duration(self) -> float:
        """T in seconds. A Doppler bin is 1/T."""
        return self.doppler_bins / self.doppler_period

    @property
    def frame_bandwidth(self) -> float:
        """B' in Hz: the spacing of frames in frequency."""
        return self.pulse.delay.expansion * self.bandwidth

    @property
    def frame_duration(self) -> float:
        """T' in seconds: the spacing of frames in time."""
        return self.pulse.doppler.expansion * self.duration

    @property
    def frame_area(self) -> float:
        """B'T', by which bits per frame are divided to give bit/s/Hz."""
        return self.frame_bandwidth * self.frame_duration

    def locate(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Centre time (s) and frequency (Hz) of ``frames`` ``[F, 2]``, each float64 ``[F, 1]``."""
        n, m = frames.double().unsqueeze(-1).unbind(-2)
        return n * self.frame_duration, m * self.frame_bandwidth


def learning(grid: Grid) -> bool:
    """Whether gradients now flow to a parameter of the grid's pulse."""
    return torch.is_grad_enabled() and grid._fingerprint()[0]


def refuse_learning(grid: Grid, user: str) -> None:
    """Raise if they do, since ``user`` would drop them."""
    if learning(grid):
        raise ValueError(
            f"{user} cannot carry the gradient of the grid's pulse; give it a pulse of plain "
            "numbers, or call it under torch.no_grad()"
        )


def as_frame(name: str, value: Any, grid: Grid) -> Tensor:
    """``value`` as a finite complex tensor ``[..., M, N]``, or a ``ValueError``."""
    frame = checks.not_empty(name, checks.as_complex(name, value))
    return checks.trailing_shape(name, frame, grid.shape, "delay bins, Doppler bins")


def l_shape(length: int, frequency_length: int | None = None) -> Tensor:
    """The paper's training frames: (0, 0), with an arm back in time and one down in frequency.

    Args:
        length: Q, the frames on the time arm besides (0, 0).
        frequency_length: The same for the frequency arm, if it differs. Either may be 0.

    Returns:
        Rows ``(n, m)``, int64 ``[2Q + 1, 2]``: (−Q, 0) to (0, 0), then (0, −1) to (0, −Q).
    """
    length = checks.whole("length", length, 0, MAX_FRAME)
    down = length if frequency_length is None else frequency_length
    down = checks.whole("frequency_length", down, 0, MAX_FRAME)
    rows = [(n, 0) for n in range(-length, 1)] + [(0, -m) for m in range(1, down + 1)]
    return torch.tensor(rows, device="cpu")
