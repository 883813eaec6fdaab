"""The networks' second stage: a Doppler spectrum for each strong series of the time arm."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchotfs._support.numerics import identity_like, nonzero, power
from torchotfs.inference.evidence import Scores
from torchotfs.predict.learned.bases import Bases
from torchotfs.predict.learned.tones import BINS, TINY, Shared, Tones

WIDTH, BIN_WIDTH = 32, 16
"""Of a series' token, and of the network that sees one bin of its spectrum."""

MOST_FRAMES, REACH = 32, 32
"""The latest frames that are read, and the steps from which the first stage predicts alone."""

MOST_SERIES, SAMPLES = 64, 1024
"""Series with a spectrum of their own, and the most samples that they hold together."""

NOISE_FLOOR = 1e-7
"""Least noise that is assumed, relative to the strongest tap."""

FIRST_STEP = (0.1, 0.4, 0.0, 0.4, 0.0, 0.1, 0.0, 0.0, 0.0, 0.0)
"""Weights of a bin's features before training: MacKay's rule, mostly pooled."""

LEAST_RATIO = 0.03
"""Of found to expected. A bin that lies in a null by chance is not emptied for it."""

TOKEN_FEATURES, GATE_FEATURES = 14, 9


class Refiner(nn.Module):
    """Predicts each series by its own Wiener filter, and weighs that against a first prediction.

    All series start from one shared spectrum. In each round, a small network multiplies every bin
    by a factor, from how the likelihood would move it: that of the series, and those of the series
    related to it. A sequence model reads the series, the strongest first, and steers the rounds and
    the final weights. The weak series keep the shared spectrum.

    Args:
        reader: From tokens ``[B, G, WIDTH]`` to that shape.
        rounds: Of refinement.
    """

    def __init__(self, reader: Callable[[Tensor], Tensor], rounds: int) -> None:
        super().__init__()
        self.embed, self.reader = nn.Linear(TOKEN_FEATURES, WIDTH), reader
        self.rounds = nn.ModuleList(_Round() for _ in range(rounds))
        self.gate_input = nn.Linear(GATE_FEATURES, WIDTH)
        self.gate = nn.Sequential(nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), _silent(WIDTH, 2))
        self.weak_gate = nn.Sequential(nn.Linear(WIDTH + 1, WIDTH), nn.SiLU(), _silent(WIDTH, 6))

    def forward(self, arm: Tensor, noise: Tensor, steps: Tensor, first: Tensor) -> Tensor:
        """A better prediction ``[B, T, K, L]`` than ``first``.

        Args:
            arm: Complex ``[B, A, K, L]``, the oldest frame first.
            noise: Variance in a tap, ``[B]``.
            steps: Past the last frame, between 0 and ``REACH``, ``[T]``.
            first: The first stage's prediction.
        """
        arm = arm[:, -MOST_FRAMES:]
        peak = power(arm.detach()).mean(1).amax((1, 2)).double()
        unit = nonzero(noise.detach().maximum(NOISE_FLOOR * peak)).sqrt()[:, None, None, None]
        arm, rough = ((x.to(torch.complex128) / unit).movedim(1, -1) for x in (arm, first))
        bases = Bases(arm)
        better = self._of_series(bases.into(arm), steps, bases.into(rough))
        better = (bases.out_of(better).movedim(-1, 1) * unit).to(first.dtype)
        share = (2 - 2 * steps.to(first.real.dtype) / REACH).clamp(0, 1)
        return first + share[:, None, None] * (better - first)

    def _of_series(self, series: Tensor, steps: Tensor, rough: Tensor) -> Tensor:
        """From ``[B, K, L, A]`` and ``[B, K, L, T]`` to the latter."""
        _, delays, columns, length = series.shape
        tones, count = Tones(length, series.device), min(MOST_SERIES, SAMPLES // length)
        spare = (0, 0, 0, max(count - delays * columns, 0))
        series, rough = (nn.functional.pad(x.flatten(1, 2), spare) for x in (series, rough))
        energy, strong = power(series.detach()).mean(-1).topk(count)
        index, every = strong.unsqueeze(-1), tones.folded(series)
        folded = every.take_along_dim(index.unsqueeze(-1), 1)
        shared = Shared(tones, folded)
        levels = shared.levels(every)
        level = levels.take_along_dim(index, 1)

        like = self.embed.weight
        live = (energy > TINY).to(like.dtype).unsqueeze(-1)
        alike = shared.coherence(folded, level).to(like.dtype)
        pools = _Pools(index // columns, index % columns, alike, live, tones.blur(0.5))
        fit, start = shared.fit(folded, level), (level * shared.shape + TINY / BINS).log()
        ratios = pools.ratios(fit)
        tokens = self.embed(_tokens(folded, level, fit, ratios, pools) * live)
        state = tokens + self.reader(tokens)

        change = torch.zeros_like(start, dtype=like.dtype)
        for number, refine in enumerate(self.rounds):
            if number:
                fit = tones.fit((start + change).exp(), folded)
                ratios = pools.ratios(fit)
            features = _bins(fit, ratios, pools, start.to(like.dtype), change)
            change = 8 * ((change + refine(features, state)) / 8).tanh()
        spectrum = (start + change).exp()
        amplitudes = spectrum.unsqueeze(-2) * tones.solved(spectrum, folded)[1]
        own = torch.complex(*amplitudes.unbind(-2)) @ tones.ahead(steps)

        theirs, distance = rough.take_along_dim(index, 1), (steps.to(like.dtype).log() - 1)[:, None]
        seen = _variances(own.detach(), theirs.detach(), energy.unsqueeze(-1), live, distance)
        own = _weighed(self.gate(self.gate_input(seen) + state.unsqueeze(2)), own, theirs)
        mean = state.mean(1, keepdim=True).expand(-1, len(steps), -1)
        gates = self.weak_gate(torch.cat([mean, distance.expand(len(mean), -1, -1)], -1))
        strength = (levels.to(like.dtype).clamp(0.01, 10) + 0.1).log()
        terms = torch.cat([torch.ones_like(strength), strength, (2 * strength + 2).tanh()], -1)
        gates = (terms @ gates.unflatten(-1, (3, 2)).transpose(1, 2).flatten(2)).unflatten(
            2, (-1, 2)
        )
        weak = _weighed(gates, shared.predict(every, levels, steps), rough)
        result = weak.scatter(1, index.expand_as(own), own)
        return result[:, : delays * columns].unflatten(1, (delays, columns))


class _Round(nn.Module):
    """From the features ``[B, G, n, BINS]`` of each bin to the logarithm of its factor."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Linear(len(FIRST_STEP), BIN_WIDTH, bias=False)
        self.bias = nn.Linear(WIDTH, BIN_WIDTH)
        self.last = _silent(WIDTH, BIN_WIDTH + len(FIRST_STEP) + 1)

    def forward(self, features: Tensor, state: Tensor) -> Tensor:
        hidden = (self.first.weight @ features + self.bias(state).unsqueeze(-1)).relu()
        last, direct, offset = (self.last(state).unsqueeze(-2) / 4).split(
            [BIN_WIDTH, len(FIRST_STEP), 1], -1
        )
        direct = direct + direct.new_tensor(FIRST_STEP)
        return (last @ hidden + direct @ features + offset).squeeze(-2)


class _Pools:
    """Sums of a quantity ``[B, G, BINS]`` over the series and bins that inform each other."""

    def __init__(
        self, delay: Tensor, column: Tensor, alike: Tensor, live: Tensor, blur: Tensor
    ) -> None:
        self.live, self.blur = live, blur.to(live.dtype)
        self.same_delay = (delay == delay.mT) * live.mT
        others = (column == column.mT) * live.mT, alike * live.mT
        self._sums = torch.cat([self.same_delay, *others], 1)

    def ratios(self, fit: Scores) -> Tensor:
        """Logarithms of found over expected, ``[B, G, 6, BINS]``.

        They are the series' own; those of its delay, its column and the series like it; and the
        first two blurred.
        """
        sums = []
        found, expected = (x.to(self.blur.dtype) + TINY for x in fit)
        for own in (found + LEAST_RATIO * expected, (1 + LEAST_RATIO) * expected):
            pooled = (self._sums @ own + TINY).chunk(3, 1)
            sums.append(torch.stack([own, *pooled, own @ self.blur, pooled[0] @ self.blur], 2))
        return (sums[0] / sums[1]).log()


def _bins(fit: Scores, ratios: Tensor, pools: _Pools, start: Tensor, change: Tensor) -> Tensor:
    """Features ``[B, G, n, BINS]``."""
    height = start + change
    visible = (fit.expected.to(height.dtype) + 1e-4).log() / 3 + 1
    peaked = (height - height @ pools.blur).clamp(-4, 4)
    shape = torch.stack([height / 5 + 1, visible, peaked, change / 2], 2)
    return torch.cat([ratios, shape], 2)


@torch.no_grad()
def _tokens(folded: Tensor, level: Tensor, fit: Scores, ratios: Tensor, pools: _Pools) -> Tensor:
    """Features ``[B, G, n]``: a series' strength, its misfit, and how few tones the arm holds."""
    rows, length = folded.flatten(1, 2), folded.shape[-1]
    gram = rows.mT @ rows / pools.live.sum(1, keepdim=True).clamp_min(1)
    values = torch.linalg.eigvalsh(gram + identity_like(gram)).unsqueeze(1)
    ranks = [(values / (values + knee)).mean(-1, keepdim=True) * 4 - 1 for knee in (5, 100)]
    freedom = fit.expected.sum(-1, keepdim=True) + TINY
    share = fit.expected / freedom
    misfits = (ratios.square() @ share.to(ratios.dtype).unsqueeze(-1)).sqrt().unbind(2)
    strength = (level + 0.1).log()
    columns = [
        strength / 4 - 1,
        strength[:, :1] / 4 - 2,
        freedom.log1p() - 1,
        freedom / length * 4 - 1,
        pools.same_delay.sum(-1, keepdim=True).log1p() - 2,
        torch.full_like(level, length / 16 - 1.5),
        *ranks,
        *misfits,
    ]
    return torch.cat([x.to(ratios.dtype).expand_as(level) for x in columns], -1)


def _variances(
    own: Tensor, theirs: Tensor, energy: Tensor, live: Tensor, distance: Tensor
) -> Tensor:
    """Features ``[B, G, T, n]``: the size of two predictions and of their difference."""
    sizes = torch.stack([power(x) for x in (own, theirs, own - theirs)], -1)
    energy = energy.unsqueeze(-1) + TINY
    weight = live.unsqueeze(-1) / (energy + 10)
    mean = (weight * sizes).sum(1, keepdim=True) / nonzero((weight * energy).sum(1, keepdim=True))
    total = sizes[..., 2:].sum(1, keepdim=True) / energy.sum(1, keepdim=True)
    parts = sizes / energy, mean, total, sizes[..., 2:] / 100
    columns = [(x + 1e-4).log().to(live.dtype) / 2 + 1 for x in parts]
    return torch.cat([x.expand(*own.shape, -1) for x in (*columns, distance)], -1)


def _weighed(gates: Tensor, own: Tensor, theirs: Tensor) -> Tensor:
    """Two predictions, joined by ``gates`` ``[..., 2]``: the second's share, and a shrinkage."""
    share, kept = (3 * gates + gates.new_tensor([-2.0, 4.0])).sigmoid().unbind(-1)
    return kept * (own + share * (theirs - own))


def _silent(inputs: int, outputs: int) -> nn.Linear:
    """A layer that starts at zero."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
