"""The baseline that predicts no change."""

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.predict.inputs import observe


class Hold(nn.Module):
    """Gives each target the estimate of the nearest training frame, the latest among equals."""

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., F, K, L]`` to ``[..., T, K, L]``."""
        seen = observe(estimates, frames, noise_var)
        frames, values = seen.frames, seen.unflatten(seen.given)
        targets = checks.as_frames("targets", targets, frames.device)
        latest_first = frames.unique(dim=0, return_inverse=True)[1].argsort(descending=True)
        distance = (targets[:, None] - frames[latest_first]).square().sum(-1)
        return estimates.with_values(values[..., latest_first[distance.argmin(-1)], :, :])
