"""How close do ESPRIT's α, β and A come to their bound?"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from torchotfs._support.numerics import cheapest_assignment, phasor, power
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.experiments.base import Experiment, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Kind, Quantity, Row
from torchotfs.harness.plots import Plot
from torchotfs.harness.probes import Methods, Probe, Sample
from torchotfs.harness.scenario import Scenario, Trials
from torchotfs.predict.bounds import signature_bound
from torchotfs.predict.esprit import ESPRIT

ERRORS = ("alpha_mse_db", "beta_mse_db", "signature_nmse_db")
METRICS: dict[str, Kind] = {
    **dict.fromkeys(ERRORS, "ratio_db"),
    **{name.replace("_db", "_with_misses_db"): "ratio_db" for name in ERRORS},
    "path_count_right": "share",
    "missed_paths": "ratio",
}
GUESS = 2.0
"""Mean squared error of a random guess on the unit circle."""


def describe(paths: Paths, scenario: Scenario, like: Taps) -> tuple[Tensor, Tensor, Taps]:
    """α, β and A of physical ``paths``, on the window of ``like`` (Theorem 3)."""
    grid = scenario.grid
    each = Paths(paths.gain[..., None], paths.delay[..., None], paths.doppler[..., None])
    return (
        phasor(paths.doppler.double() * grid.frame_duration),
        phasor(-paths.delay.double() * grid.frame_bandwidth),
        EffectiveChannel(grid, like.delay, like.doppler)(each, [(0, 0)])[..., 0],
    )


class ParameterProbe(Probe):
    """Errors of each method's parameters. ESPRIT's support and found paths define the bound."""

    def __init__(self, methods: Methods) -> None:
        super().__init__()
        self.methods = methods
        self.quantities = [
            Quantity(name, metric, kind)
            for name in methods.predictors
            for metric, kind in METRICS.items()
        ] + [Quantity("bound", metric, "ratio_db") for metric in ERRORS]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        scenario, estimate = trials.scenario, trials.estimate
        inputs = estimate.taps, scenario.training_frames, estimate.tap_var
        papers = ESPRIT(fallback=False).fit(*inputs)
        assert isinstance(trials.channel, Paths)
        alpha, beta, signatures = describe(trials.channel, scenario, estimate.taps)
        support, present = papers.support.unsqueeze(1), trials.channel.gain != 0
        true = (signatures.values * support).flatten(2)
        energy = power(true).sum(-1)
        ones = torch.ones_like(energy)

        def compare(found: tuple[Tensor, Tensor, Taps]) -> tuple[list[Tensor], Tensor, Tensor]:
            """Errors ``[B, P]`` of the three parameters, which paths were found, and the count."""
            rows = (found[2].on(signatures.delay, signatures.doppler).values * support).flatten(2)
            real = (rows != 0).any(-1)
            distance = power(true[:, :, None] - rows[:, None]).sum(-1)
            # Each true path may also stay unmatched, at the cost of its own energy.
            cost = torch.cat(
                [
                    distance.masked_fill(~real[:, None], torch.inf),
                    energy[..., None].expand(-1, -1, energy.shape[-1]),
                ],
                -1,
            )
            match = cheapest_assignment(cost)
            matched, match = (match < rows.shape[1]) & present, match.clamp_max(rows.shape[1] - 1)
            errors = [
                power(x - y.gather(-1, match)) for x, y in ((alpha, found[0]), (beta, found[1]))
            ]
            return [*errors, distance.gather(-1, match[..., None])[..., 0]], matched, real.sum(-1)

        def among(errors: Sequence[Tensor], chosen: Tensor) -> Iterable[Sample]:
            for error, weight in zip(errors, (ones, ones, energy), strict=True):
                yield error.where(chosen, 0).sum(-1), (weight * chosen).sum(-1)

        for predictor in self.methods.predictors.values():
            errors, matched, count = compare(_fitted(predictor, trials))
            yield from among(errors, matched)
            missed = (GUESS * ones, GUESS * ones, energy)
            yield from among(
                [e.where(matched, m) for e, m in zip(errors, missed, strict=True)], present
            )
            yield count == present.sum(-1), 1.0
            yield (present & ~matched).sum(-1), 1.0

        link = scenario.pilot_link()
        noise = link.noise_var / link.estimator.layout.pilot_energy
        bound = signature_bound(alpha, beta, signatures, inputs[1], noise, papers.support)
        found = compare(_fitted(ESPRIT(fallback=False), trials))[1]
        yield from among([bound.alpha, bound.beta, bound.signatures], found)


def _fitted(predictor: nn.Module, trials: Trials) -> tuple[Tensor, Tensor, Taps]:
    estimate = trials.estimate
    model = predictor.fit(estimate.taps, trials.scenario.training_frames, estimate.tap_var)  # type: ignore[operator]
    if hasattr(model, "paths"):
        return describe(model.paths, trials.scenario, estimate.taps)
    if model.alpha is None or model.beta is None or any(model.corner):
        raise ValueError("the parameters experiment needs both arms of an L that meet at (0, 0)")
    return model.alpha, model.beta, model.signatures


class Parameters(Experiment):
    """Mean squared error of α, β and A, beside the Cramér–Rao bound of the paper's model.

    Estimated paths are matched to true ones by the Hungarian algorithm on the distance of their
    signatures, over ESPRIT's support. A true path is missed where leaving it unmatched costs
    less. The plain metrics and the bound cover the found paths. In those ``with_misses``, a
    missed path counts as a random α and β and a zero signature.
    """

    OWN_METHODS = ("bound",)

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if scenario.source.drives or scenario.source.carrier_frequency:
            raise ValueError(
                "the parameters experiment needs still paths: moving ones have no α or β"
            )
        for name, predictor in self.build_predictors(scenario).items():
            if not hasattr(predictor, "fit"):
                raise ValueError(f"method {name} fits no paths, so it has no α, β or A")

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        probe = ParameterProbe(Methods(self.build_predictors(scenario)))
        return loop.measure(probe, scenario, self.trials, "parameter error")

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        names = (
            "MSE of α (dB)",
            "MSE of β (dB)",
            "Normalised MSE of A (dB)",
            "Share with the right path count",
        )
        titles = dict(zip([*ERRORS, "path_count_right"], names, strict=True))
        return [
            Plot(
                name="parameters",
                x=swept[-1] if swept else "tpnr_db",
                metrics=list(titles),
                titles=titles,
            )
        ]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        return [Table("Parameter error", with_metrics(rows, *ERRORS, "path_count_right"))]
