"""Message passing with Gaussian interference, after Raviteja, Phan, Hong and Viterbo (2018)."""

import itertools

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import in_chunks, indices, power
from torchotfs.channel.gains import roots
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import compose, convolve
from torchotfs.coding.qam import QAM
from torchotfs.receiver.equalisation.detector import Detector, chances, posterior
from torchotfs.receiver.equalisation.whitening import ACCURACY, whitening_filter
from torchotfs.waveform.grid import Grid

CHUNK_EDGES = 2**16
"""Edges that are updated at a time. A chunk iterates until its last frame has stopped."""

WEAK = 0.25
"""Share of the noise that the taps without an edge may hold."""

SURE, RELAPSE = 0.99, 0.2
"""The chance at which a symbol has converged, and the fall in their share that ends a frame."""


class MessagePassing(Detector):
    """Damped messages between symbols and received bins, along the strongest taps.

    The other taps are cancelled with the symbols' means, and what remains counts as noise. A
    frame stops once all its symbols are sure, or their share relapses. It returns the iteration
    with the largest share: extrinsic symbols, and a variance for each, ``[..., M, N]``.

    Args:
        grid: This and the next three, and ``assume_qpsk``, are as for ``EP``.
        qam: The constellation, or its bits per symbol.
        iterations: The most that a frame gets.
        damping: The share of each new message that is taken.
        max_taps: The most edges from a symbol to one antenna.
    """

    def __init__(
        self,
        grid: Grid,
        qam: QAM | int | None = None,
        iterations: int = 30,
        damping: float = 0.5,
        max_taps: int = 32,
        assume_qpsk: bool = True,
    ) -> None:
        super().__init__(grid, qam, iterations, damping, assume_qpsk)
        self.max_taps = checks.whole("max_taps", max_taps)

    def _detect(
        self, y: Tensor, taps: Taps, noise: Tensor, guard: range, data: Tensor, qam: QAM
    ) -> tuple[Tensor, Tensor]:
        grid = self.grid
        if not grid.pulse.white:
            white = whitening_filter(grid, y.device).to(y.dtype)
            taps = trimmed(compose(grid, white, taps), ACCURACY**2 * taps.energy().detach())
            y = convolve(grid, white, y)
        known = data.expand(grid.shape).flatten().to(noise)

        def detect(y: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            return self._iterate(y.flatten(-2), taps.with_values(values), noise, known, qam)

        size = CHUNK_EDGES // (grid.size * self.max_taps * taps.batch_shape[-2:].numel())
        symbols, variance = in_chunks(detect, size, (y, 3), (taps.values, 4), (noise, 0))
        return symbols.unflatten(-1, grid.shape), variance.unflatten(-1, grid.shape)

    def _iterate(
        self, y: Tensor, taps: Taps, noise: Tensor, data: Tensor, qam: QAM
    ) -> tuple[Tensor, Tensor]:
        """Edges are ``[B, R, T, S, MN]``, symbols ``[B, 1, T, 1, MN]`` and bins ``[B, R, MN]``."""
        grid, noise, eps = self.grid, noise[:, None, None], torch.finfo(noise.dtype).eps
        gain, bins, weak = sparse_graph(grid, taps, WEAK * noise.detach(), self.max_taps)
        gain, bins = gain * data, bins.flatten(2)
        strength, back, faint = power(gain), gain.conj_physical(), weak.energy()

        def at_bins(edges: Tensor) -> Tensor:
            return edges.new_zeros(y.shape).scatter_add(-1, bins, edges.flatten(2))

        def at_edges(values: Tensor) -> Tensor:
            return values.gather(-1, bins).view(gain.shape)

        # Damping the chances of the points is damping their first two moments.
        mean, energy = torch.zeros_like(gain), torch.ones_like(strength)
        soft, soft_var = mean[:, :1, :, :1], data.expand_as(energy[:, :1, :, :1])
        kept, best = (soft, soft_var), torch.zeros_like(noise)[..., None, None]
        running = torch.ones_like(best, dtype=torch.bool)
        for _ in range(self.iterations):
            heard, unsure = gain * mean, strength * (energy - power(mean)).clamp_min(0)
            tails = convolve(grid, weak, soft[:, :, :, 0].unflatten(-1, grid.shape)).sum(2)
            floor = noise + (faint * soft_var.mean((-2, -1))).sum(-1, keepdim=True)
            rest = at_edges(y - tails.flatten(-2) - at_bins(heard)) + heard
            weight = 1 / (
                (at_edges(at_bins(unsure)) - unsure).clamp_min(0) + floor[..., None, None]
            )

            own = back * rest * weight, strength * weight
            weighted, precision = (x.sum((1, 3), keepdim=True) for x in own)
            new, spread = posterior(qam, weighted - own[0], precision - own[1])
            mean = mean + self.damping * (new - mean)
            energy = energy.lerp(spread + power(new), self.damping)
            new, spread = posterior(qam, weighted, precision)
            soft, soft_var = (
                soft + self.damping * (new * data - soft),
                soft_var.lerp(spread * data, self.damping),
            )

            share = _share_of_sure(qam, weighted.detach(), precision.detach(), data)
            better = running & (share >= best)
            kept, best = (
                (weighted.where(better, kept[0]), precision.where(better, kept[1])),
                share.where(better, best),
            )
            running = running & (share < 1) & (share > best - RELAPSE)
            if not running.any():
                break
        variance = 1 / kept[1][:, 0, :, 0].clamp_min(eps**2)
        return kept[0][:, 0, :, 0] * variance, variance


def _share_of_sure(qam: QAM, weighted: Tensor, precision: Tensor, data: Tensor) -> Tensor:
    likeliest = chances(qam, weighted, precision).amax(0)[..., : qam.bits_per_symbol].prod(-1)
    sure = ((likeliest >= SURE) * data).sum((2, 4), keepdim=True)
    return sure / (data.sum() * weighted.shape[2])


def sparse_graph(
    grid: Grid, taps: Taps, allowance: Tensor, most: int
) -> tuple[Tensor, Tensor, Taps]:
    """The channel matrix of the fewest taps that leave out no more energy than ``allowance``.

    Returns:
        The entries ``[..., S, MN]`` of each column, for S up to ``most``; their rows; and the
        taps that are left out.
    """
    (m, n), device = grid.shape, taps.values.device
    # Taps a period apart join the same two bins, and so are one edge.
    height, width = min(len(taps.delay), m), min(len(taps.doppler), n)
    corners = list(itertools.product(taps.delay[::m], taps.doppler[::n]))
    tiles = [
        taps.on(range(a, a + height), range(b, b + width)).values.flatten(-2) for a, b in corners
    ]
    energy, order = power(torch.stack(tiles).detach()).sum(0).sort(stable=True)
    strong = (energy.cumsum(-1) > allowance.unsqueeze(-1)) | (energy == energy[..., -1:])
    count = min(int(strong.sum(-1).max()), most)
    order, strong = order[..., -count:], strong[..., -count:]

    place = indices(range(grid.size), device)
    gain, turns = taps.values.new_zeros(()), roots(grid.size, taps.values.dtype, device)
    for (a, b), tile in zip(corners, tiles, strict=True):
        delay, doppler = (a + order // width).unsqueeze(-1), (b + order % width).unsqueeze(-1)
        k, l = place // n + delay, place % n + doppler
        twist = turns.take((doppler * (place // n) - l * (k // m) * m) % grid.size)
        gain = gain + (tile.gather(-1, order) * strong).unsqueeze(-1) * twist
    used = torch.zeros_like(energy, dtype=torch.bool).scatter(-1, order, strong)
    rows, columns = (indices(range(len(span)), device) for span in (taps.delay, taps.doppler))
    used = used[..., rows.unsqueeze(-1) % m * width + columns % n]
    return gain, k % m * n + l % n, taps.with_values(taps.values * ~used)
