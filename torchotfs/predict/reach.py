"""Tells a user of a prediction that has faded to nothing, as beyond a predictor's reach."""

import torch
from torch import Tensor

from torchotfs._support.notices import listed, tell
from torchotfs._support.numerics import nonzero, power

FADED = "faded"
"""The kind of this notice. A run that scores its predictions shows the fault in its results."""

FAINT = 1e-3
"""Share of the past's power. With less, a prediction is at most 0.3 dB better than zero."""


@torch.no_grad()
def tell_of_faded_taps(predicted: Tensor, seen: Tensor, targets: Tensor) -> None:
    """Of taps ``[..., T, K, L]`` in ``targets``, predicted from ``[..., F, K, L]``."""
    own, past = (power(x.to(torch.complex128)).sum((-2, -1)) for x in (predicted, seen))
    faint = own < FAINT * past.mean(-1, keepdim=True)
    _tell("in", "frame", targets[faint.reshape(-1, len(targets)).any(0)])


@torch.no_grad()
def tell_of_faded_state(predicted: Tensor, seen: Tensor, steps: Tensor, wanted: Tensor) -> None:
    """Of ``[B, A, T, W]``, so many ``steps`` past ``[B, A, S, C]`` at subcarriers ``wanted``."""
    count, past = seen.shape[-1], power(seen.to(torch.complex128)).mean((1, 2))
    level = FAINT * past.sum(-1, keepdim=True) / nonzero((past > 0).sum(-1, keepdim=True))
    own = power(predicted.to(torch.complex128)).mean(1)
    usual = past[:, wanted.clamp(0, count - 1)] * ((wanted >= 0) & (wanted < count))
    inside = (own * (usual > 0).unsqueeze(1)).sum(-1)
    _tell("at", "step", _faint_from(steps, inside, FAINT * usual.sum(-1, keepdim=True)))
    for way, side in ((1, wanted >= count), (-1, wanted < 0)):
        faint = _faint_from(way * wanted[side], own.amax(1)[:, side], level)
        _tell("on", "subcarrier", way * faint)


def _faint_from(distances: Tensor, strength: Tensor, level: Tensor) -> Tensor:
    """Those from which an item's ``strength`` stays below its ``level``, as in no passing fade."""
    distances, order = distances.sort(descending=True)
    return distances[(strength[:, order].cummax(-1).values < level).any(0)].flip(0)


def _tell(where: str, noun: str, places: Tensor) -> None:
    if len(places):
        tell(
            FADED,
            f"the prediction fades to nothing {where} {listed(noun, places)}: that is beyond the "
            "predictor's reach, unless noise hides the channel or it has a null there",
        )
