"""Data that nobody decodes: for sounding, for the neighbours, and to gauge a SINR."""

from torch import Tensor

from torchotfs._support import draws


def random_qpsk(source: draws.Source, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Unit-energy symbols that stand in for data which nobody decodes."""
    points = like.new_tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) * 0.5**0.5
    return points[draws.integers(source, shape, 4).to(like.device)]
