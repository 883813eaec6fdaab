"""What ESPRIT has learned of a channel."""

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.predict.arms import Arms
from torchotfs.predict.esprit.steps import Components, tones
from torchotfs.predict.inputs import Observations
from torchotfs.predict.subspace import padded_gram


class ESPRITModel:
    """The fitted ``h[n, m] = Σ αⁿ βᵐ A``, from ``ESPRIT.fit``.

    Each item's paths come first among the P places, and the other signatures are zero.

    Attributes:
        num_paths: int64 ``[...]``.
        alpha: Rotation per frame in time, complex ``[..., P]``. ``None`` without a time arm.
        beta: The same in frequency.
        signatures: A, as taps ``[..., P, K, L]`` of the ``corner`` frame.
        corner: Where the arms meet, from which n and m count: (0, 0) for ``l_shape``.
        support: The taps that are predicted, bool ``[..., K, L]``.
        noise_var: Per tap, as given or estimated, ``[...]``.
    """

    def __init__(
        self,
        seen: Observations,
        arms: Arms,
        found: Components,
        support: Tensor,
        noise: Tensor,
        unexplained: Tensor,
    ) -> None:
        self._seen, self._arms, self._found = seen, arms, found
        self._noise, self._unexplained, self._taps = noise, unexplained, support.sum(-1)
        rotations = seen.unflatten(torch.exp(1j * found.angles).to(seen.values.dtype))
        self.num_paths = seen.unflatten(found.active.sum(-1))
        self.alpha, self.beta = (
            None if members is None else rotations[..., axis]
            for axis, members in enumerate(arms.members)
        )
        self.signatures = seen.as_taps(found.signatures)
        self.corner = tuple(arms.corner.tolist())
        self.support = seen.unflatten(support.unflatten(-1, seen.values.shape[-2:]))
        self.noise_var = seen.unflatten(noise.to(seen.scale.dtype) * seen.scale**2)

    @full_precision
    def predict(self, targets: checks.Frames) -> Taps:
        """Step 5: the taps ``[..., T, K, L]`` of ``targets`` ``[T, 2]``."""
        turned = tones(self._found.angles, self._offsets(targets))
        return self._seen.as_taps(turned @ self._found.signatures)

    @full_precision
    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict``, summed over taps, real ``[..., T]``, without gradients.

        This is a first-order figure: the noise on the signatures, the drift of each rotation,
        and what the fit left unexplained. It cannot know of paths that the fit has merged.
        """
        found, arms, offsets = self._found, self._arms, self._offsets(targets).double()
        angles, strength = found.angles.detach(), power(found.signatures.detach()).sum(-1)
        noise = self._noise + self._unexplained / nonzero(self._taps * len(arms.offsets))
        drift = strength.new_zeros(len(strength), len(offsets), strength.shape[-1])
        blur = torch.zeros_like(drift[..., 0])
        present = arms.present
        target = tones(angles, offsets) * found.active[:, None]
        steps = arms.offsets.double()
        waves = (tones(angles, steps) * found.active[:, None]).mT
        # Each arm gives half of the signatures, unless they were fitted to both at once.
        joint = found.joint.sum(-1, keepdim=True)
        share = torch.where(joint > 0, found.joint / nonzero(joint), 1 / len(present) ** 2)
        for axis, members in present.items():
            on_arm = found.joint.new_zeros(len(steps)).index_fill(0, members, True)
            basis = waves * (on_arm | found.joint[:, axis, None, None])
            inverse = torch.linalg.inv(padded_gram(basis, found.active))
            slope = basis * steps[:, axis]
            # A rotation is seen only through the part of its slope that no signature can absorb.
            free = power(slope - slope @ basis.mH @ inverse @ basis).sum(-1)
            bound = noise[:, None] / (2 * strength * free).clamp_min(1e-100)
            # Shift invariance over one step has Q/6 times the variance of that bound.
            variance = bound * max((len(members) - 1) / 6, 1)
            distance = offsets[:, axis] - steps[members, axis].mean() / len(present)
            drift = drift + variance[:, None] * distance[:, None].square()
            blur = blur + (target @ inverse.mT * target.conj()).sum(-1).real * share[:, axis, None]
        error = (strength[:, None] * -2 * torch.expm1(-drift / 2)).sum(-1)
        error = error + (self._noise * self._taps)[:, None] * blur + self._unexplained[:, None]
        scale = self._seen.scale
        return self._seen.unflatten(error.to(scale.dtype) * scale[:, None] ** 2)

    def _offsets(self, targets: checks.Frames) -> Tensor:
        targets = checks.as_frames("targets", targets, self._arms.corner.device)
        return self._arms.locate(targets, "ESPRIT")
