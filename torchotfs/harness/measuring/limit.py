"""Efficiency where the BLER meets its limit, with intervals that include the choice of MCS.

Each trial has about one highest MCS that decodes. Counting those gives the BLER of every MCS,
and counting them again with random weights shows how far other trials would move the result.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchotfs.coding import rates
from torchotfs.coding.mcs import mcs_indices
from torchotfs.files.settings import Frame
from torchotfs.harness.measuring.coded import Scheme, SinrProbe
from torchotfs.harness.measuring.resampling import Estimates, Resampled, rate_at_limit
from torchotfs.harness.probes import Methods, Probe, Sample, at_frame
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.link.belief import Belief
from torchotfs.link.single import Link
from torchotfs.report.rows import Row


class LimitProbe(Probe):
    """``efficiency_at_limit`` of each scheme, and its gains over the first and the best baseline.

    The schemes' own MCS is not used.

    Args:
        max_bler: The limit.
        ceilings: For each scheme the highest MCS that is tried, which saves decodings. If the
            limit is not reached there, the interval extends to the end of the table.
        baselines: The methods whose best the others are held against. By default, those that
            read their own pilot.
        shares: Of all frames, those that each method sends itself, by default all. With it, the
            net figures are reported too.
        carrier: The method that sends the other frames.
    """

    def __init__(
        self,
        methods: Methods,
        schemes: Sequence[Scheme],
        target: Frame,
        max_bler: float,
        ceilings: Sequence[int] | None = None,
        baselines: Collection[str] | None = None,
        shares: Mapping[str, float] | None = None,
        carrier: str = "pilot",
    ) -> None:
        super().__init__()
        self.methods, self.schemes, self.target = methods, schemes, target
        self.max_bler, self.shares, self.carrier = max_bler, shares, carrier
        reading = [scheme.method for scheme in schemes if scheme.source == "pilot"]
        self.baselines = reading if baselines is None else baselines
        self.usable = [rates.usable_mcs(s.link.num_symbols, s.table) for s in schemes]
        self.ladders = [
            [mcs for mcs in own if ceilings is None or mcs <= max(ceilings[i], own[0])]
            for i, own in enumerate(self.usable)
        ]
        self.counts = Resampled(len(schemes), max(map(len, self.ladders)) + 1)

    def forward(self, trials: Trials) -> Iterable[Sample]:
        heights = [
            climb(self.methods, scheme, trials, self.target, ladder, len(ladder) < len(usable))
            for scheme, ladder, usable in zip(self.schemes, self.ladders, self.usable, strict=True)
        ]
        self.counts.update(torch.stack(heights, -1), trials.source("resampling"))
        return ()

    def finish(self, rows: list[Row]) -> list[Row]:
        found: dict[str, Estimates] = {}
        for i, (scheme, counts) in enumerate(zip(self.schemes, self.counts.take(), strict=True)):
            bits = [replace(scheme, mcs=mcs).code.info_bits for mcs in self.usable[i]]
            peaks = torch.tensor(bits, dtype=torch.float64) / scheme.link.grid.frame_area
            counted = counts[:, : len(self.ladders[i]) + 1]
            found[scheme.method] = rate_at_limit(counted, peaks, self.max_bler)
        labels = at_frame(self.target)
        return rows + [
            estimates.row(method, metric, labels)
            for method in found
            for metric, estimates in self._figures(method, found).items()
            if estimates is not None
        ]

    def _figures(self, method: str, found: dict[str, Estimates]) -> dict[str, Estimates | None]:
        own, references = {"": found[method]}, {}
        if self.shares is not None:
            own["net_"] = found[method].mixed(found[self.carrier], self.shares.get(method, 1.0))
        if method != self.schemes[0].method:
            references["gain"] = found[self.schemes[0].method]
        if self.baselines and method not in self.baselines:
            references["gain_over_best"] = Estimates.best([found[name] for name in self.baselines])
        return {f"{net}efficiency_at_limit": x for net, x in own.items()} | {
            f"{net}{name}_at_limit_percent": x.gain_over(reference)
            for name, reference in references.items()
            for net, x in own.items()
        }


class LadderProbe(SinrProbe):
    """The BLER of every MCS, from the highest that each trial really decodes."""

    def forward(self, trials: Trials) -> Iterable[Sample]:
        for scheme in self.schemes:
            highest = highest_decoded(self.methods, scheme, trials, self.target).unsqueeze(-1)
            yield highest < highest.new_tensor(mcs_indices(scheme.table)), 1.0


def highest_decoded(methods: Methods, scheme: Scheme, trials: Trials, target: Frame) -> Tensor:
    """The highest MCS ``[B]`` that each trial decodes, or −1."""
    ladder = rates.usable_mcs(scheme.link.num_symbols, scheme.table)
    height = climb(methods, scheme, trials, target, ladder)
    return height.new_tensor([-1, *ladder])[height]


def climb(
    methods: Methods,
    scheme: Scheme,
    trials: Trials,
    target: Frame,
    ladder: Sequence[int],
    from_top: bool = False,
) -> Tensor:
    """How many MCS of a rising ``ladder`` each trial decodes, ``[B]``.

    Each search starts at the MCS that the trial's SINR suggests, and moves in growing steps.

    Args:
        from_top: Most trials decode the last MCS, so all try that first.
    """
    # A trial decodes at least `low` and at most `high` of the ladder.
    low = torch.zeros(len(trials), dtype=torch.int64)
    high = low + len(ladder)

    def attempt(rung: int, items: Tensor) -> None:
        part = _Part(methods, trials, items)
        ok = decodes(part, replace(scheme, mcs=ladder[rung]), part.trials, target)[:, 0].cpu()
        low[items[ok]], high[items[~ok]] = rung + 1, rung

    if from_top:
        attempt(len(ladder) - 1, torch.arange(len(trials)))
    start, step = low.clone(), 0
    if (low < high).any():
        part = _Part(methods, trials, items := (low < high).nonzero()[:, 0])
        sinr = scheme.sinr(part, part.trials, target, part.trials.qpsk(1, scheme.link.num_symbols))
        suggested = rates.highest_mcs(sinr[:, 0], scheme.table).cpu()
        start[items] = torch.searchsorted(torch.tensor(ladder), suggested)
    while (searching := low < high).any():
        rungs = torch.where(low > start, start + step, start - step)
        beyond = (rungs < low) | (rungs >= high)
        rungs = torch.where(beyond, (low + high) // 2, rungs) if step else rungs.minimum(high - 1)
        for rung in rungs[searching].unique().tolist():
            attempt(rung, (searching & (rungs == rung)).nonzero()[:, 0])
        step = step + 1 if step < 2 else 2 * step
    return low.to(trials.channel.gain.device)


def decodes(methods: Methods, scheme: Scheme, trials: Trials, target: Frame) -> Tensor:
    """Whether each trial's block arrives, bool ``[B, 1]``."""
    bits, sent = scheme.payload(trials)
    decoded, crc_ok, _ = scheme.decoded(methods, trials, target, sent, scheme.code)
    return crc_ok & (decoded == bits).all(-1)


class _Part(Methods):
    """Some ``trials`` of a batch, and the beliefs that were fitted to the whole of it."""

    def __init__(self, methods: Methods, whole: Trials, items: Tensor) -> None:
        super().__init__({})
        self.methods, self.whole, self.items = methods, whole, items.to(whole.channel.gain.device)
        seeds = replace(whole.seeds, trials=tuple(whole.seeds.trials[i] for i in items.tolist()))
        self.trials = Trials(whole.scenario, seeds, whole.channel[self.items])

    def belief(
        self, method: str, trials: Trials, targets: Sequence[Frame], link: Link | None = None
    ) -> Belief:
        if method == "perfect":
            return super().belief(method, trials, targets)
        belief = self.methods.belief(method, self.whole, targets, link)
        part = belief[self.items]
        # A predictor that states no error must not seem to state one of zero.
        return part if isinstance(belief.error, Tensor) else replace(part, error=belief.error)
