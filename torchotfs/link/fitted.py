"""A predictor's fit, put to work on the pilot of a single frame."""

from dataclasses import replace

from torch import Tensor, nn

from torchotfs.predict.forecast import Forecast
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.parts import Estimator
from torchotfs.waveform.grid import ORIGIN


class FittedEstimator(nn.Module):
    """Fits a model to each frame's own estimate. It predicts nothing, and remembers nothing.

    Args:
        estimator: Reads the pilot.
        fit: A predictor that states its error, such as ``PathFit`` or ``SpectrumFit``.
    """

    def __init__(self, estimator: Estimator, fit: nn.Module) -> None:
        super().__init__()
        self.estimator, self.fit = estimator, fit

    def forward(self, y: Tensor) -> Estimate:
        """The estimate of frames ``[..., M, N]``, with the model's taps as its ``denoised``."""
        seen = self.estimator(y)
        alone = seen.taps.with_values(seen.taps.values.unsqueeze(-3))
        taps, error = Forecast(self.fit, alone, ORIGIN, seen.tap_var.unsqueeze(-1))(ORIGIN)
        error = error.squeeze(-1) if isinstance(error, Tensor) else seen.error
        return replace(seen, denoised=taps.with_values(taps.values.squeeze(-3)), error=error)
