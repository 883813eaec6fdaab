"""Fills the gaps of sampled sums of tones, and carries them on past their ends."""

import torch
from torch import Tensor

from torchotfs._support.numerics import in_chunks, indices, nonzero

MAX_ORDER = 48
"""Of the recursion, which is exact for as many tones."""

MOST_WINDOWS = 2**13
"""On which the recursion is fitted. More would only cost time."""

CHUNK_ITEMS = 8

RIDGE = 1e-10
"""Relative to the signal's power. It picks the smallest of the recursions that fit."""


def used_subcarriers(values: Tensor) -> Tensor:
    """The mask ``[C]`` of the subcarriers of ``values`` ``[..., C]`` that are not null."""
    used = (values != 0).reshape(-1, values.shape[-1]).any(0)
    return used if used.any() else ~used


def with_common_nulls(links: Tensor) -> Tensor:
    """``links`` ``[B, S, C]``, with those null subcarriers filled in that are not null in all."""
    used, some = (links != 0).any(1), used_subcarriers(links)
    for own in used[(used != some).any(-1) & used.any(-1)].unique(dim=0):
        (which,) = (used == own).all(-1).nonzero(as_tuple=True)
        links = links.index_copy(0, which, continued(links[which], own, 0) * some)
    return links


def span_of(used: Tensor) -> slice:
    """From the first to the last true entry of a mask: a band without its guards."""
    first, last = used.nonzero().flatten()[[0, -1]].tolist()
    return slice(first, last + 1)


def continued(x: Tensor, known: Tensor, pad: int) -> Tensor:
    """``x`` with its gaps filled, and ``pad`` more samples at either end.

    One linear recursion is fitted to all series of an item. The missing samples are those that
    obey it best, run forwards and backwards.

    Args:
        x: Complex ``[B, series, n]``.
        known: Which samples were recorded, bool ``[n]``.
        pad: Samples to add.

    Returns:
        ``[B, series, n + 2·pad]``.
    """
    if known.all() and not pad:
        return x
    (recursion,) = in_chunks(lambda some: (_recursion(some, known),), CHUNK_ITEMS, (x, 2))
    width, device = recursion.shape[-1], x.device
    x, missing = (torch.nn.functional.pad(y, (pad, pad)) for y in (x, known))
    missing = ~missing
    starts = missing.unfold(0, width, 1).any(-1).nonzero()
    touched, place = (starts + indices(range(width), device)).unique(return_inverse=True)
    blank = recursion.new_zeros(len(x), len(starts), len(touched))
    rows = torch.cat(
        [
            blank.scatter(-1, place.expand(len(x), -1, -1), taps[:, None].expand(-1, *place.shape))
            for taps in (recursion, recursion.conj().flip(-1))
        ],
        1,
    )
    free = rows[..., missing[touched]]
    normal = free.mH @ free + RIDGE * torch.eye(free.shape[-1], dtype=free.dtype, device=device)
    weights = torch.linalg.solve(normal, -free.mH @ rows)
    filled = x[..., touched].to(weights.dtype) @ weights.mT
    return x.index_copy(-1, missing.nonzero().flatten(), filled.to(x.dtype))


def _recursion(x: Tensor, known: Tensor) -> Tensor:
    """The filter ``[B, order + 1]`` that ends in 1 and leaves least of each item's series."""
    position = indices(range(len(known)), x.device)
    run = position - position.masked_fill(known, -1).cummax(0).values
    order = min(2 * int(run.max()) // 3, MAX_ORDER)
    if not order:
        raise ValueError(
            "the response has no two adjacent subcarriers that are not null; leave out the empty "
            "ones, and raise subcarrier_spacing to match"
        )
    ends = position[run > order]
    count = len(ends) * x.shape[1]
    chosen = torch.linspace(
        0, count - 1, min(count, MOST_WINDOWS), dtype=torch.float64, device="cpu"
    )
    chosen = chosen.long().to(x.device).unsqueeze(-1)
    places = ends[chosen % len(ends)] + indices(range(-order, 1), x.device)
    windows = x[:, chosen // len(ends), places].to(torch.complex128)
    moments = windows.mH @ windows
    moments = moments + moments.conj().flip(-2, -1)
    moments = moments / nonzero(moments[:, :1, :1].real.detach())
    past = moments[:, :-1, :-1] + RIDGE * torch.eye(order, dtype=moments.dtype, device=x.device)
    weights = torch.linalg.solve(past, moments[:, :-1, -1])
    return torch.nn.functional.pad(-weights, (0, 1), value=1)
