"""How well is channel state predicted from its past, and do frames decode on it?"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar

import matplotlib as mpl
import torch
from matplotlib.figure import Figure
from pydantic import BeforeValidator, Field, PlainSerializer, PositiveInt
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.blame import blame
from torchotfs._support.notices import each_once
from torchotfs.channel.measured.faults import KINDS
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.responses import Response, replay_of, sampled
from torchotfs.channel.models.uma import CARRIER_FREQUENCY, UMa
from torchotfs.experiments.paper.efficiency import Efficiency
from torchotfs.files.settings import Decibels, Frame, OneOrMore
from torchotfs.harness.data import MAX_COUNT, seeds_of
from torchotfs.harness.experiment import Finished, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.origins import StateProbe, Stretches, Walk
from torchotfs.harness.scenarios.channel_keys import KMH
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.scenarios.sources import frames_in
from torchotfs.predict.responses import needs_pulse
from torchotfs.report import panels, plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.report.signals import plot_spectrum
from torchotfs.waveform.grid import MAX_FRAME, l_shape

RECORDED_PAST, DRAWN_PAST = 48, 16
STEP, SPACING = 5e-4, 180e3
"""At which drawn channels are sampled unless told, as in the literature: seconds and Hz."""

DRAWN_SNR_DB = 18.0


def _numbers(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


# In a stored recipe a bare 18 stands for no value: see `upgraded`. So a given one is put in a list.
GivenDecibels = Annotated[
    Decibels,
    BeforeValidator(lambda x: x[0] if isinstance(x, list) and len(x) == 1 else x),
    PlainSerializer(lambda x: [x] if x == DRAWN_SNR_DB else x),
]


class Measured(Efficiency):
    """NMSE and SGCS of channel state against ``ahead``: along a file, or on drawn channels.

    Attributes:
        trials: Drawn channels, or the most blocks of origins that a file is cut into.
        ahead: Snapshots past the last one seen.
        past: Snapshots that a predictor sees. By default 48, or half of a short file, or 16 of a
            drawn channel.
        origins: The most places along a file at which predictions are made.
        past_snr_db: Noise is added to the past at this SNR, and none to the targets. By default
            18 on a drawn channel, and a file is left as it is.
        subcarriers: Of a drawn channel.
        decode: Also send coded frames at ``target``, where the grid fits into the recording.
            The training frames are cut to what fits. Methods that need a grid run only there.
    """

    OWN_FIGURES: ClassVar[tuple[str, ...]] = ("spectrum",)

    trials: PositiveInt = 32
    methods: Annotated[list[str], OneOrMore] = ["hold", "ar", "spectrum_fit"]
    target: Frame = (1, 0)
    ahead: Annotated[
        list[Annotated[int, Field(ge=1, le=MAX_FRAME)]],
        OneOrMore,
        BeforeValidator(_numbers),
        Field(min_length=1, max_length=100),
    ] = [1, 2, 5, 10]
    past: Annotated[int, Field(ge=2, le=2000)] | None = None
    origins: PositiveInt = 256
    past_snr_db: GivenDecibels | None = None
    subcarriers: Annotated[int, Field(ge=1, le=4096)] = 48
    decode: bool = False

    @property
    def noisy(self) -> bool:
        return self.decode

    def heading(self, scenario: Scenario) -> str:
        if not isinstance(found := _recording(scenario), Response):
            return _unsampled(scenario).source.heading
        size = " × ".join(map(str, found.values.shape))
        walk = self._walk(found)[0]
        heading = (
            f"{scenario.channel}: channel state of {size}, predicted at "
            f"{walk.trials * len(walk.origins)} origins in {walk.trials} blocks"
            f"{scenario.align_note}"
        )
        link = self._replayed(scenario) if self.decode else ""
        return heading if isinstance(link, str) else f"{heading}\n{link.source.heading}"

    def check(self, scenario: Scenario) -> None:
        if self.decode or not scenario.recorded:  # Otherwise the file's length limits them.
            checks.whole("trials", self.trials, most=MAX_COUNT)
        stretches = self._stretches(scenario)[0]
        stretches(seeds_of("test", self.seed, [0]))
        for_frames = [name for name in self.methods if name not in self._predictors(scenario)]
        if for_frames and not self.decode:
            raise ValueError(f"{for_frames[0]} needs the pulse of a grid, so it needs decode: true")
        link = self._replayed(scenario) if self.decode else ""
        if not isinstance(link, str):
            super().check(link)
        elif link:
            warnings.warn(f"no frames are decoded: {link}", stacklevel=2)

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        stretches, past, trials = self._stretches(scenario)
        rows = []
        if predictors := self._predictors(scenario):
            probe = StateProbe(predictors, stretches, past, list(dict.fromkeys(self.ahead)))
            # A recording's faults have been told of, by their places in the whole of it.
            with each_once(*KINDS) if scenario.recorded else each_once():
                rows = loop.measure(probe, Scenario(), trials, "predicting channel state")
        link = self._replayed(scenario) if self.decode else ""
        return rows if isinstance(link, str) else rows + super().measure(link, loop)

    def _predictors(self, scenario: Scenario) -> dict[str, nn.Module]:
        """Those that serve channel state."""
        plain = Scenario(carrier_frequency=scenario.carrier_frequency)
        built = self.aside("links").build_predictors(plain, False)
        return {name: x for name, x in built.items() if not needs_pulse(x)}

    def _stretches(
        self, scenario: Scenario
    ) -> tuple[Callable[[draws.TrialSeeds], Stretches], int, int]:
        """Where the trials' channel state comes from, the length of a past, and the trials."""
        if recorded := _recording(scenario):
            walk, past = self._walk(recorded)
            return partial(self._walked, walk), past, walk.trials
        past = self.past or DRAWN_PAST
        return partial(self.drawn, scenario, past), past, self.trials

    def _walk(self, recorded: Response) -> tuple[Walk, int]:
        """A recording's blocks of origins, and the length of a past."""
        past = self.past or max(min(RECORDED_PAST, recorded.num_steps // 2), 2)
        return Walk(recorded, past, max(self.ahead), self.trials, self.origins), past

    def _walked(self, walk: Walk, seeds: draws.TrialSeeds) -> Stretches:
        found = walk(seeds)
        if self.past_snr_db is None:
            return found
        return replace(found, seen=_with_noise(found.seen, self.past_snr_db, seeds))

    def drawn(
        self, scenario: Scenario, past: int, seeds: draws.TrialSeeds, seen: int | None = None
    ) -> Stretches:
        """Channel state with a noisy past, which holds only the lowest ``seen`` subcarriers."""
        clean = self._clean(scenario, past + max(self.ahead), seeds).values
        snr_db = DRAWN_SNR_DB if self.past_snr_db is None else self.past_snr_db
        shown = _with_noise(clean[..., :past, :seen], snr_db, seeds)
        return Stretches(shown, clean, torch.tensor([past - 1]))

    def _clean(self, scenario: Scenario, snapshots: int, seeds: draws.TrialSeeds) -> Response:
        """Drawn channel state ``[B, A, S, C]``, where A counts the pairs of ``antennas``.

        Unless those are several, UMa's has the 32 antennas of its base station.
        """
        link = _unsampled(scenario)
        step, spacing = scenario.step or STEP, scenario.subcarrier_spacing or SPACING
        if isinstance(link.opened, UMa) and not link.aside().sets("antennas"):
            carrier = link.carrier_frequency or CARRIER_FREQUENCY
            return link.opened.response(
                len(seeds),
                link.doppler / KMH / carrier,
                generator=draws.fork(seeds, "channel"),
                snapshots=snapshots,
                step=step,
                subcarriers=self.subcarriers,
                subcarrier_spacing=spacing,
                carrier_frequency=carrier,
            )
        paths = link.source.draw(seeds)
        if not isinstance(paths, Paths):
            raise ValueError(f"{link.channel} holds drives, not channel state; use `error`")
        pairs = paths.map(lambda x: x.reshape(len(seeds), -1, x.shape[-1]))
        return sampled(pairs, snapshots, self.subcarriers, step, spacing)

    def _replayed(self, scenario: Scenario) -> Scenario | str:
        """The scenario of the coded frames, or why there is none."""
        if not (recorded := _recording(scenario)):
            return _unsampled(scenario)
        grid, longest = scenario.grid, scenario.training_length
        try:
            # A third of the spare time is left for frame 0 to move about in.
            below = -replay_of(recorded, grid).band[0] / grid.frame_bandwidth
            back = min(2 * (frames_in(recorded, grid) - 1 - max(self.target[0], 0)) // 3, longest)
            frames = l_shape(
                max(back, min(2, longest)), min(max(math.floor(below - 0.5), 0), longest)
            )
            link = scenario.changed(frames=scenario.frames or frames.tolist())
            link.check()
            link.draw(seeds_of("test", 0, [0])).channel.at([self.target], grid)
        except ValueError as error:
            if blame(error):
                raise
            return str(error)
        return link

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        return [Plot(name="measured", x="ahead", metrics=["nmse_db", "sgcs"], panels=[*swept])]

    def draw(self, run: Finished) -> dict[str, Figure]:
        shown = list({scenario.channel: scenario for scenario in run.scenarios}.values())[:9]
        with mpl.rc_context(plots.STYLE):
            figure, axes = panels.new_figure(len(shown), columns=2)
            for axis, scenario in zip(axes, shown, strict=True):
                first = seeds_of("test", self.seed, [0])
                found = _recording(scenario) or self._clean(scenario, 128, first)
                plot_spectrum(axis, found)
                axis.set_title(plots.as_text(scenario.channel.rpartition("/")[2]))
            panels.finish(figure, axes)
        return {**super().draw(run), "spectrum": figure}

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        return [
            Table("NMSE of channel state (dB)", with_metrics(rows, "nmse_db"), "method"),
            Table("Squared generalised cosine similarity", with_metrics(rows, "sgcs"), "method"),
            *super().tables(rows),
        ]


def _with_noise(state: Tensor, snr_db: float, seeds: draws.TrialSeeds) -> Tensor:
    """Of channel state whose mean power is one. What is null or missed stays so."""
    noise = draws.normal(draws.fork(seeds, "noise"), state.shape) * 10 ** (-snr_db / 20)
    return state + noise * (state != 0)


def _recording(scenario: Scenario) -> Response | None:
    return scenario.opened if scenario.recorded else None  # type: ignore[return-value]


def _unsampled(scenario: Scenario) -> Scenario:
    """Without the keys that here say how a drawn channel is sampled."""
    return scenario.changed(step=None, subcarrier_spacing=None)
