"""The peak-to-average power ratio of a time signal."""

from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import power
from torchotfs.waveform.modulator import Signal, samples_of


def papr(signal: Signal, duration: float) -> Tensor:
    """The envelope's peak power over its mean power, linear ``[...]``.

    Args:
        signal: Samples ``[..., S]``. Four per unit of bandwidth come close to the true peak.
        duration: Seconds over which each signal's energy is averaged, so that silence around
            it does not count. For frames sent back to back this is ``grid.frame_duration``.

    Example:
        >>> import torch
        >>> float(papr(Signal(torch.tensor([0, 1, 1j, 0]), rate=1.0), duration=2.0))
        1.0
    """
    samples = samples_of(signal)
    if samples.ndim == 0 or not (samples != 0).any(-1).all():
        raise ValueError("signal must have samples [..., S] with some energy, got a silent one")
    energy = power(samples)
    checks.positive("duration", checks.plain(duration))
    length = signal.rate * checks.learnable("duration", duration)
    return energy.amax(-1) / energy.sum(-1) * length
