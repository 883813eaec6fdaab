"""How close do ESPRIT's α, β and A come to their bound?"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import draws
from torchotfs._support.numerics import cheapest_assignment, phasor, power
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.experiments.paper import rotations
from torchotfs.experiments.paper.rotations import GUESS, ROTATIONS, PathParameters, RotationMatch
from torchotfs.harness.experiment import Experiment, Table, last_swept, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Kind, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.predict.bounds.signatures import signature_bound
from torchotfs.predict.esprit.predictor import ESPRIT
from torchotfs.predict.forecast import Forecast, fits_a_model
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import ORIGIN

ERRORS = ("alpha_mse_db", "beta_mse_db", "signature_nmse_db")
METRICS: dict[str, Kind] = {
    **dict.fromkeys(ERRORS, "ratio_db"),
    **{name.replace("_db", "_with_misses_db"): "ratio_db" for name in ERRORS},
    "path_count_right": "share",
    "missed_paths": "ratio",
}
TITLES = {
    "alpha_mean_db": "MSE of α (dB)",
    "beta_mean_db": "MSE of β (dB)",
    "signature_nmse_db": "Normalised MSE of A (dB)",
    "alpha_median_db": "Median squared error of α (dB)",
    "beta_median_db": "Median squared error of β (dB)",
    "alpha_found": "Share of paths found",
}


def describe(paths: Paths, scenario: Scenario, like: Taps) -> PathParameters:
    """α, β and A of physical ``paths``, on the window of ``like`` (Theorem 3)."""
    grid = scenario.grid
    each = Paths(paths.gain[..., None], paths.delay[..., None], paths.doppler[..., None])
    return (
        phasor(paths.doppler.double() * grid.frame_duration),
        phasor(-paths.delay.double() * grid.frame_bandwidth),
        EffectiveChannel(grid, like.delay, like.doppler)(each, ORIGIN)[..., 0],
    )


class ParameterProbe(Probe):
    """Errors of each method's parameters. ESPRIT's support and found paths define the bound."""

    def __init__(self, methods: Methods) -> None:
        super().__init__()
        self.methods = methods
        self.quantities = []
        for name in methods.predictors:
            self.quantities += [Quantity(name, metric, kind) for metric, kind in METRICS.items()]
            self.quantities += [q for x in ROTATIONS for q in rotations.quantities(name, x)]
        self.quantities += [Quantity("bound", metric, "ratio_db") for metric in ERRORS]
        self.quantities += [q for x in ROTATIONS for q in rotations.quantities("bound", x)[:2]]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        scenario, paths = trials.scenario, trials.channel
        assert isinstance(paths, Paths)
        inputs = trials.estimate.taps, scenario.training_frames, trials.estimate.tap_var
        papers = ESPRIT(fallback=False).fit(*inputs)
        true = describe(paths, scenario, inputs[0])
        theirs = _parameters(papers, trials)
        arms = rotations.arm_bounds(true, inputs[1], scenario.tap_var, papers.support)
        draw = draws.uniform(trials.source("median"), (len(trials),))
        for predictor in self.methods.predictors.values():
            fitted = theirs
            if not _is_the_papers(predictor):
                fitted = _parameters(Forecast(predictor, *inputs).model, trials)
            own = _Match(true, fitted, papers.support)
            yield from own.mean_of(own.errors, own.found)
            yield from own.mean_of(own.with_misses(), own.present)
            yield own.count == own.present.sum(-1), 1.0
            yield (own.present & ~own.found).sum(-1), 1.0
            for axis, arm in enumerate(arms):
                yield from RotationMatch(true, fitted, axis, draw).samples(arm)
        match = _Match(true, theirs, papers.support)
        bound = signature_bound(*true, inputs[1], scenario.tap_var, papers.support)
        yield from match.mean_of([bound.alpha, bound.beta, bound.signatures], match.found)
        for axis, arm in enumerate(arms):
            yield from RotationMatch(true, theirs, axis, draw).mean_and_median(arm)


class _Match:
    """Each true path's estimate, by the Hungarian algorithm on the signatures' distance.

    Attributes:
        present: Which places ``[B, P]`` hold a true path.
        found: Which of them have an estimate.
        errors: Of that estimate's α, β and A, each ``[B, P]``.
        count: Of estimated paths, ``[B]``.
    """

    def __init__(self, true: PathParameters, fitted: PathParameters, support: Tensor) -> None:
        signatures = true[2], fitted[2].on(true[2].delay, true[2].doppler)
        wanted, got = ((x.values * support.unsqueeze(1)).flatten(2) for x in signatures)
        self.present, self.energy, real = true[2].energy() > 0, power(wanted).sum(-1), got.any(-1)
        distance = power(wanted[:, :, None] - got[:, None]).sum(-1)
        # Each true path may also stay unmatched, at the cost of its own energy.
        unmatched = self.energy[..., None].expand(-1, -1, wanted.shape[1])
        cost = torch.cat([distance.masked_fill(~real[:, None], torch.inf), unmatched], -1)
        index = cheapest_assignment(cost)
        self.found, self.count = (index < got.shape[1]) & self.present, real.sum(-1)
        index = index.clamp_max(got.shape[1] - 1)
        self.errors = [
            *(power(x - y.gather(-1, index)) for x, y in zip(true[:2], fitted[:2], strict=True)),
            distance.gather(-1, index[..., None])[..., 0],
        ]

    def with_misses(self) -> list[Tensor]:
        """``errors``, with a random α and β and a zero signature for each missed path."""
        missed = GUESS, GUESS, self.energy
        return [e.where(self.found, m) for e, m in zip(self.errors, missed, strict=True)]  # type: ignore[call-overload]

    def mean_of(self, errors: Sequence[Tensor], paths: Tensor) -> Iterable[Sample]:
        """Samples of the three ``errors`` over some ``paths``. That of A is normalised."""
        for error, weight in zip(errors, (paths, paths, self.energy * paths), strict=True):
            yield error.where(paths, 0).sum(-1), weight.sum(-1)


def _is_the_papers(predictor: nn.Module) -> bool:
    papers = ESPRIT(fallback=False)
    settings = "fallback", "support_db"
    return type(predictor) is ESPRIT and all(
        getattr(predictor, name) == getattr(papers, name) for name in settings
    )


def _parameters(model: Any, trials: Trials) -> PathParameters:
    if hasattr(model, "paths"):
        return describe(model.paths, trials.scenario, trials.estimate.taps)
    if not hasattr(model, "signatures"):
        raise ValueError(f"a {type(model).__name__} shows neither paths nor α, β and signatures")
    if model.alpha is None or model.beta is None or any(model.corner):
        raise ValueError("the parameters experiment needs both arms of an L that meet at (0, 0)")
    return model.alpha, model.beta, model.signatures


class Parameters(Experiment):
    """Mean squared error of α, β and A, beside the Cramér–Rao bound of the paper's model.

    Means and medians match α on α and β on β, against the bound of that arm alone.

    The metrics ``*mse_db`` match whole paths, by the distance of their signatures over ESPRIT's
    support, against the bound of both arms. A true path is missed where leaving it unmatched
    costs less. They cover the found paths. In those ``with_misses``, a missed path counts as a
    random α and β and a zero signature.
    """

    OWN_METHODS = ("bound",)
    ONE_ANTENNA = True

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if scenario.source.moving:
            raise ValueError(
                "the parameters experiment needs still paths: moving ones have no α or β"
            )
        for name, predictor in self.build_predictors(scenario).items():
            if not fits_a_model(predictor):
                raise ValueError(f"method {name} fits no paths, so it has no α, β or A")

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        probe = ParameterProbe(Methods(self.build_predictors(scenario)))
        return loop.measure(probe, scenario, self.trials, "parameter error")

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        x = last_swept(swept)
        return [Plot(name="parameters", x=x, metrics=[*TITLES], titles=TITLES)]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        tables = [
            Table(
                f"Error of {x}",
                with_metrics(rows, *(q.metric for q in rotations.quantities("", x))),
            )
            for x in ROTATIONS
        ]
        whole = with_metrics(rows, *ERRORS, "path_count_right")
        return [*tables, Table("Parameter error, matched by signature", whole)]
