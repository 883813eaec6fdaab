"""Physical propagation paths, and how they look from another frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.following import FollowsReal
from torchotfs._support.numerics import nonzero, phasor, power, uncompiled
from torchotfs.waveform.grid import Grid


@dataclass(frozen=True, eq=False)
class Paths(FollowsReal):
    """The paths of a channel at frame (0, 0). Indexing picks from the leading dimensions.

    Without ``doppler_rate`` and ``carrier_frequency`` this is the paper's model, in which
    only a path's phase changes from frame to frame. Arrays that are parameters, real or complex,
    follow an optimiser's steps.

    Args:
        gain: Complex ``[..., P]``. Sets the precision of all results. A zero pads.
        delay: Seconds, ``[..., P]``.
        doppler: Hz, ``[..., P]``.
        doppler_rate: Hz per second, ``[..., P]``.
        carrier_frequency: Hz. With it, delays drift as Doppler demands, and Doppler scales
            with a frame's frequency.

    Example:
        >>> Paths([1, 0.5j], delay=[0, 1e-6], doppler=[100, -300]).power()
        tensor(1.2500, dtype=torch.float64)
    """

    gain: Tensor
    delay: Tensor
    doppler: Tensor
    doppler_rate: Tensor | None = None
    carrier_frequency: float | None = None

    @uncompiled
    def __post_init__(self) -> None:
        given, gain = self.gain, checks.as_complex("gain", self.gain)
        if gain.ndim == 0 or gain.shape[-1] == 0:
            raise ValueError(f"gain must have shape [..., P] with P ≥ 1, got {list(gain.shape)}")
        arrays = {"gain": gain}
        for name, value in list(self.arrays().items())[1:]:
            array = checks.as_real(name, value, gain.device)
            arrays[name] = checks.trailing_shape(name, array, gain.shape[-1:], "one per gain")
        shape = checks.broadcast(**{name: array.shape for name, array in arrays.items()})
        arrays = {name: x if x.shape == shape else x.expand(shape) for name, x in arrays.items()}
        checks.set_fields(self, **arrays)
        self._follow("gain", given)
        if self.carrier_frequency is not None:
            carrier = checks.positive("carrier_frequency", self.carrier_frequency)
            checks.set_fields(self, carrier_frequency=carrier)

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions before the paths."""
        return self.gain.shape[:-1]

    @property
    def moving(self) -> bool:
        """Whether delays or Dopplers differ between frames."""
        return self.doppler_rate is not None or self.carrier_frequency is not None

    def arrays(self) -> dict[str, Tensor]:
        """The per-path arguments that were given, by name."""
        arrays = {"gain": self.gain, "delay": self.delay, "doppler": self.doppler}
        return arrays if self.doppler_rate is None else arrays | {"doppler_rate": self.doppler_rate}

    def power(self) -> Tensor:
        """Sum of the paths' powers, real ``[...]``."""
        return power(self.gain).sum(-1)

    def normalized(self) -> "Paths":
        """Each batch item scaled to unit power. An all-zero item stays zero."""
        total = power(self.gain.to(torch.complex128)).sum(-1, keepdim=True)
        return replace(self, gain=(self.gain / nonzero(total).sqrt()).to(self.gain.dtype))

    def to(self, target: torch.device | torch.dtype | str) -> "Paths":
        """On another device, or with gains of another complex dtype."""
        if isinstance(target, torch.dtype):
            return replace(self, gain=self.gain.to(target.to_complex()))
        return self.map(lambda x: x.to(target))

    def __getitem__(self, index: Any) -> "Paths":
        leading = index if isinstance(index, tuple) else (index,)
        return self.map(lambda x: x[(*leading, slice(None))])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Paths":
        """With ``function`` applied to each of the ``arrays``, as to reshape them all."""
        changed: dict[str, Any] = {name: function(x) for name, x in self.arrays().items()}
        return replace(self, **changed)

    def advance(self, time: Tensor, frequency: Tensor) -> "Paths":
        """The still paths that a frame centred at ``time`` (s) and ``frequency`` (Hz) meets.

        Both are float64, and broadcast against ``[..., P]``.
        """
        # Far frames lie thousands of cycles out, beyond what float32 resolves.
        delay, doppler = self.delay.double(), self.doppler.double()
        turned = doppler * time
        if self.doppler_rate is not None:
            change = self.doppler_rate.double() * time
            turned, doppler = turned + change * time / 2, doppler + change
        if self.carrier_frequency is not None:
            if frequency.min() <= -self.carrier_frequency:
                raise ValueError(
                    f"a frame at {frequency.min().item():g} Hz from a carrier_frequency of "
                    f"{self.carrier_frequency:g} Hz lies below zero; is the carrier in Hz?"
                )
            delay = delay - turned / self.carrier_frequency
            doppler = doppler * (1 + frequency / self.carrier_frequency)
        gain = self.gain * phasor(turned - delay * frequency, self.gain.dtype)
        return Paths(gain, delay, doppler)

    def later(self, time: Tensor) -> "Paths":
        """The same paths, described from a frame (0, 0) that lies ``time`` seconds later."""
        moved = self.advance(time, torch.zeros_like(time))
        return replace(self, gain=moved.gain, delay=moved.delay, doppler=moved.doppler)

    def at(self, frames: checks.Frames, grid: Grid) -> "Paths":
        """The still paths ``[..., F, P]`` of ``frames``, integer ``[F, 2]``."""
        frames = checks.as_frames("frames", frames, self.gain.device)
        return self[..., None].advance(*grid.locate(frames))

    def in_bins(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """Delay and Doppler in bins, float64 ``[..., P]``, once checked against the periods."""
        delay, doppler, present = self.delay.double(), self.doppler.double(), self.gain != 0
        # Padding may hold anything, so what lies outside the periods there is set to zero.
        late, fast = delay.abs() > grid.delay_period, doppler.abs() > grid.doppler_period
        if (late & present).any():
            raise ValueError(
                f"a delay of {float(delay.detach()[present].abs().max()):g} s lies beyond the "
                f"delay period of {grid.delay_period:.4g} s; delays are in seconds, not µs, "
                "those of moving paths drift in far frames, and synchronise takes out a common one"
            )
        if (fast & present).any():
            raise ValueError(
                f"a Doppler of {float(doppler.detach()[present].abs().max()):g} Hz lies beyond "
                f"the Doppler period of {grid.doppler_period:g} Hz; synchronise takes out a "
                "common one"
            )
        delay, doppler = delay.masked_fill(late, 0), doppler.masked_fill(fast, 0)
        return delay * grid.bandwidth, doppler * grid.duration
