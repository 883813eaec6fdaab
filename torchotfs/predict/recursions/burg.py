"""The baseline with one autoregression per delay tap."""

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision
from torchotfs.channel.taps import Taps
from torchotfs.predict.inputs import observe
from torchotfs.predict.recursions.lattice import burg
from torchotfs.predict.recursions.model import ArmPosterior, TapModel

MOST_ORDER = 32
"""Of the default recursion. More costs time, and real channels do not hold so long."""


class Burg(nn.Module):
    """One autoregression per delay tap and arm, fitted by Burg's method.

    The Doppler taps or antennas at one delay share a recursion. It is stable, so predictions fade
    far away. It has no model of the noise. Gradients reach the estimates with the recursions held
    fixed.

    Args:
        order: Past frames in the recursion. By default Akaike's criterion chooses it for each
            delay, up to three quarters of the arm and at most 32.

    Example:
        >>> import torch
        >>> tone = Taps(torch.exp(0.3j * torch.arange(-7.0, 1)).view(8, 1, 1), range(1), range(1))
        >>> Burg()(tone, [(n, 0) for n in range(-7, 1)], [(2, 0)]).values.angle().round(decimals=2)
        tensor([[[0.6000]]])
    """

    def __init__(self, order: int | None = None) -> None:
        super().__init__()
        self.order = None if order is None else checks.whole("order", order)

    @full_precision
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., F, K, L]`` of one or two arms to ``[..., T, K, L]``."""
        seen = observe(estimates, frames, noise_var)
        return TapModel(seen, self._follow, "Burg").predict(targets)

    def _follow(self, series: Tensor, noise: Tensor) -> ArmPosterior:
        length, copies = series.shape[1:]
        order = self.order or min(3 * length // 4, MOST_ORDER)
        if order >= length:
            raise ValueError(f"Burg of order {order} needs more frames on an arm, got {length}")
        fixed = series.detach()
        recursion = burg(fixed @ fixed.mH / copies, order, None if self.order else copies)
        known, variance = recursion.covariance(order), recursion.lags[:, 0].real
        return ArmPosterior(recursion.companion(), series[:, -order:], known, variance)
