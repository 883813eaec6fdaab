"""What every layout tells a link: where the data sits, what else is sent, and who reads it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import power, uncompiled
from torchotfs.waveform.grid import Grid


class Layout(nn.Module):
    """A frame without a pilot, in which every bin carries a symbol, and the base of all layouts.

    A subclass overrides ``pilot`` and ``estimator``, and sets ``guard`` or ``reserved`` to keep
    data out of some bins. The data gets what the pilot leaves of the frame's energy, MN.

    Attributes:
        guard: Delay bins that carry no data. The equaliser is told of them.
        reserved: Further bins that carry no data, bool ``[M, N]``, or ``None``.
        path_bins: The delay and Doppler bins in which paths may lie, if the layout bounds them.
    """

    path_bins: tuple[range, range] | None = None

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)
        self.guard = range(0)
        self.reserved: Tensor | None = None

    def pilot(self, like: Tensor) -> Tensor:
        """What is sent and known, ``[M, N]``, in the dtype and on the device of ``like``.

        It is added to the data, and so may lie under it.
        """
        return like.new_zeros(self.grid.shape)

    def estimator(self) -> Callable[[Tensor], Any] | str | None:
        """What reads the pilot: a call from frames to an ``Estimate``, or a name of one of ours."""
        return None

    def pilot_shifts(self, streams: int) -> list[int]:
        """By how many Doppler bins each of several streams moves the pilot, to keep them apart."""
        if streams > 1 and self.has_pilot:
            raise ValueError(
                f"{type(self).__name__} does not say where the pilots of {streams} streams "
                "lie: give it a pilot_shifts(streams)"
            )
        return [0] * streams

    def pilots(self, streams: int, like: Tensor) -> Tensor:
        """The pilot ``[T, M, N]`` of each of several streams. By default, by ``pilot_shifts``."""
        if len(shifts := self.pilot_shifts(streams)) != streams:
            raise ValueError(
                f"{type(self).__name__}.pilot_shifts must give one per stream, got {shifts}"
            )
        pilot = sent_pilot(self, like)
        return torch.stack([pilot.roll(shift, -1) for shift in shifts])

    @property
    def has_pilot(self) -> bool:
        """Whether anything known is sent."""
        return bool(sent_pilot(self).any())

    @property
    def num_symbols(self) -> int:
        """Data symbols per frame."""
        return int(data_bins(self).sum())

    @property
    def symbol_energy(self) -> float | Tensor:
        """Mean energy of a data bin. It is 1 where a subclass fills frames without a ``pilot``."""
        if not self.has_pilot:
            own_frames = type(self).forward is not Layout.forward
            return 1.0 if own_frames else self.grid.size / self.num_symbols
        spent = power(sent_pilot(self)).sum()
        if spent >= self.grid.size:
            raise ValueError(
                f"{type(self).__name__}.pilot has an energy of {spent.item():g}, which leaves "
                f"none of the frame's {self.grid.size} for data"
            )
        return (self.grid.size - spent) / self.num_symbols

    @uncompiled
    def forward(self, symbols: Tensor) -> Tensor:
        """Unit-energy ``symbols`` ``[..., num_symbols]`` to a frame ``[..., M, N]``."""
        symbols = checks.as_complex("symbols", symbols)
        checks.trailing_shape("symbols", symbols, [self.num_symbols], "one per data bin")
        frame = symbols.new_zeros(*symbols.shape[:-1], self.grid.size)
        frame = frame.index_copy(-1, self._places(symbols), symbols * self.symbol_energy**0.5)
        return frame.unflatten(-1, self.grid.shape) + sent_pilot(self, symbols)

    @uncompiled
    def extract(self, frame: Tensor) -> Tensor:
        """The data bins ``[..., num_symbols]`` of a frame ``[..., M, N]``, not rescaled."""
        checks.trailing_shape("frame", frame, self.grid.shape, "delay bins, Doppler bins")
        return frame.flatten(-2).index_select(-1, self._places(frame))

    def _places(self, like: Tensor) -> Tensor:
        return data_bins(self).flatten().nonzero().squeeze(-1).to(like.device)


def data_bins(layout: Layout) -> Tensor:
    """Where ``layout`` puts data: bool ``[M, N]``, on the CPU."""
    name, guard, shape = type(layout).__name__, layout.guard, layout.grid.shape
    if not isinstance(guard, range) or guard.step != 1 or guard.start < 0 or guard.stop > shape[0]:
        raise ValueError(
            f"{name}.guard must be a range of step 1 within 0 to {shape[0]}, got {guard!r:.60}"
        )
    data = torch.ones(shape, dtype=torch.bool, device="cpu")
    data[guard.start : guard.stop] = False
    if layout.reserved is not None:
        reserved = checks.as_tensor(f"{name}.reserved", layout.reserved)
        if reserved.dtype != torch.bool or reserved.shape != shape:
            raise ValueError(
                f"{name}.reserved must be bool {list(shape)}, got {reserved.dtype} "
                f"{list(reserved.shape)}"
            )
        data &= ~reserved.cpu()
    if not data.any():
        raise ValueError(f"{name} leaves no bin for data")
    return data


def sent_pilot(layout: Layout, like: Tensor | None = None) -> Tensor:
    """``layout.pilot``, checked, and as ``like``: by default in complex128 on the CPU."""
    like = torch.zeros((), dtype=torch.complex128, device="cpu") if like is None else like
    name = f"what {type(layout).__name__}.pilot returns"
    pilot = checks.as_complex(name, checks.instance(name, layout.pilot(like), Tensor))
    if pilot.shape != layout.grid.shape:
        raise ValueError(
            f"{name} must have shape {list(layout.grid.shape)}, got {list(pilot.shape)}"
        )
    return pilot.to(like)


def pilot_under_data(layout: Layout, like: Tensor) -> Tensor:
    """The pilot's mean energy in a data bin, over the data's. It is zero inside a guard."""
    return power(layout.extract(sent_pilot(layout, like))).mean() / layout.symbol_energy
