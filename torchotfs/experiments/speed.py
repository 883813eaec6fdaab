"""How fast is each stage, beside the obvious way, and how does it scale?"""

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import torch

from torchotfs._support import draws
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.noise import AWGN
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import TwistedConvolution
from torchotfs.coding.nr import NRCode
from torchotfs.experiments.base import Experiment, Table, with_metrics
from torchotfs.experiments.obvious import SionnaCode, dense_lmmse
from torchotfs.harness.data import first_trials
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Row
from torchotfs.harness.plots import Plot
from torchotfs.harness.probes import ErrorProbe, Methods
from torchotfs.harness.scenario import Scenario
from torchotfs.harness.settings import OneOrMore
from torchotfs.harness.timing import peak_memory, time_per_item
from torchotfs.link.session import run_session, tracked
from torchotfs.link.tracker import Tracker
from torchotfs.predict.esprit import ESPRIT
from torchotfs.predict.path_fit import PathFit
from torchotfs.receiver.lmmse import LMMSE
from torchotfs.waveform.grid import Grid

Part = Literal["stages", "scaling", "startup", "processes", "throughput"]
HERE, OURS, OBVIOUS = [(0, 0)], "torchotfs", "obvious"

WINDOW = range(-8, 17), range(-8, 9)
"""25 delay taps, which hold Veh-A to below −45 dB."""

MCS = 13
"""16-QAM at a rate of 0.48."""


class Speed(Experiment):
    """Benchmarks on one thread of the CPU. Run it on an idle machine, and compare only its ratios.

    Attributes:
        trials: Frames that are decoded. The stages are timed on at most ``batch_size`` of them.
        part: ``stages`` and the whole link beside the obvious way; ``scaling`` by ten; the
            ``startup``; two ``processes`` against one, each measuring its ``throughput``.
    """

    SWEPT: ClassVar[tuple[str, ...]] = ("part",)

    part: Annotated[list[Part], OneOrMore] = ["stages", "scaling", "startup", "processes"]

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        threads, rows = torch.get_num_threads(), []
        torch.set_num_threads(1)
        try:
            for stage, found in getattr(self, f"_{self.part[0]}")(scenario, loop):
                rows += [replace(row, labels={"stage": stage}) for row in _with_ratios(found)]
                loop.progress(stage, 1, 1)
        finally:
            torch.set_num_threads(threads)
        return rows

    def _stages(self, scenario: Scenario, loop: Loop) -> Iterator[tuple[str, list[Row]]]:
        grid, noise = scenario.grid, float(scenario.data_link().noise_var)
        code, count = NRCode(MCS, grid.size), min(self.trials, self.batch_size)
        theirs, paths = SionnaCode(code), first_trials(scenario, self.seed, self.trials).channel
        bits = draws.integers(self.seed, (self.trials, code.info_bits), 2)
        channel, air, lmmse = EffectiveChannel(grid, *WINDOW), TwistedConvolution(grid), LMMSE(grid)

        def received(items: slice, code: Any = code) -> tuple[torch.Tensor, Taps]:
            taps = channel(paths[items], HERE)[:, 0]
            x = code.encode(bits[items]).view(-1, *grid.shape)
            return AWGN()(air(taps, x), noise, seed=self.seed), taps

        def link() -> object:
            symbols, variance = lmmse(*received(slice(count)), noise)
            return code.decode(symbols.flatten(1), variance[:, 0])

        def obvious_link() -> object:
            y, taps = received(slice(1), theirs)
            symbols, variance = dense_lmmse(grid, y[0], taps[0], noise)
            return theirs.decode(symbols.reshape(1, -1), variance.reshape(1, 1))

        (y, taps), frames = received(slice(count)), scenario.training_frames
        yield "effective taps", _cost(OURS, partial(channel, paths[:count], HERE), count)
        yield (
            "encoding",
            _cost(OURS, partial(code.encode, bits[:count]), count)
            + _cost(OBVIOUS, partial(theirs.encode, bits[:count]), count),
        )
        yield "twisted convolution", _cost(OURS, partial(air, taps, y), count)
        yield (
            "LMMSE",
            _cost(OURS, partial(lmmse, y, taps, noise), count)
            + _cost(OBVIOUS, partial(dense_lmmse, grid, y[0], taps[0], noise), 1, 3),
        )

        symbols, variance = lmmse(*received(slice(None)), noise)
        batches = list(
            zip(symbols.flatten(1).split(count), variance[:, 0].split(count), strict=True)
        )
        rows = []
        for name, decoder in ((OURS, code), (OBVIOUS, theirs)):
            results: list[Any] = []
            rows += [
                time_per_item(
                    name,
                    partial(_decode_all, decoder, batches, results),
                    self.trials,
                    1 if name == OBVIOUS else 3,
                )
            ]
            wrong = (torch.cat([r[0] for r in results]) != bits).any(-1)
            crc_ok = torch.cat([r[1].flatten() for r in results])
            rows += [peak_memory(name, partial(decoder.decode, *batches[0]))]
            rows += [Row.exact(name, "lost_frames", int((wrong | ~crc_ok).sum()), self.trials)]
            rows += [Row.exact(name, "false_crc_passes", int((wrong & crc_ok).sum()), self.trials)]
        yield "decoding", rows
        yield "whole link", _cost(OURS, link, count) + _cost(OBVIOUS, obvious_link, 1, 3)

        sound = partial(scenario.pilot_link().sound, paths[:count], frames, seed=self.seed)
        yield "training frames", _cost(OURS, sound, count)
        seen = sound()
        for name, predictor in (("ESPRIT", ESPRIT()), ("PathFit", PathFit(grid))):
            yield name, _cost(OURS, partial(predictor.fit, seen.taps, frames, seen.tap_var), count)

    def _scaling(self, scenario: Scenario, loop: Loop) -> Iterator[tuple[str, list[Row]]]:
        taps = EffectiveChannel(scenario.grid, *WINDOW)(
            first_trials(scenario, self.seed, 1).channel, HERE
        )[0, 0]

        def frame(grid: Grid, backward: bool = False) -> Callable[[], object]:
            code = NRCode(MCS, grid.size)
            own = taps.with_values(taps.values.clone().requires_grad_(backward))
            bits = draws.integers(self.seed, [code.info_bits], 2)

            def work() -> object:
                y = AWGN()(
                    TwistedConvolution(grid)(own, code.encode(bits).view(grid.shape)), 1e-2, seed=0
                )
                symbols, variance = LMMSE(grid)(y, own, 1e-2)
                if backward:
                    return code.llrs(symbols.flatten(), variance[0]).tanh().sum().backward()
                return code.decode(symbols.flatten(), variance[0])

            return work

        def fit(length: int) -> Callable[[], object]:
            trials = first_trials(scenario.changed(training_length=length), self.seed, 4)
            seen = trials.estimate
            return partial(
                PathFit(scenario.grid).fit, seen.taps, trials.scenario.training_frames, seen.tap_var
            )

        def trials(count: int) -> Callable[[], object]:
            # A new probe each time, since one would remember the predictions of its last batch.
            return lambda: loop.measure(
                ErrorProbe(Methods({"esprit": ESPRIT()}), HERE), scenario, count, "trials"
            )

        def drive(frames: int) -> Callable[[], object]:
            moving = scenario.changed(carrier_frequency=3.5e9)
            paths, air = first_trials(moving, self.seed, 1).channel, moving.data_link()
            tracker = Tracker(moving.pilot_link().estimator.layout, moving.carrier_frequency)
            return lambda: deque(run_session(air, paths, tracked(tracker), frames, 4, self.seed), 0)

        longer = replace(scenario.grid, doppler_bins=10 * scenario.doppler_bins)
        for stage, small, large in (
            ("symbols per frame", frame(scenario.grid), frame(longer)),
            (
                "training frames for PathFit",
                fit(scenario.training_length),
                fit(10 * scenario.training_length),
            ),
            ("trials", trials(self.batch_size), trials(10 * self.batch_size)),
        ):
            yield stage, _cost("once", small, 1, 3) + _cost("ten times", large, 1, 3)
        yield (
            "frames along a drive",
            _cost("once", drive(10), 1, 1) + _cost("ten times", drive(100), 1, 1),
        )
        yield (
            "512 × 128, forward and backward",
            _cost(OURS, frame(Grid(512, 128), backward=True), 1, 1),
        )

    def _startup(self, scenario: Scenario, loop: Loop) -> Iterator[tuple[str, list[Row]]]:
        commands = {
            "import torch": ["-c", "import torch"],
            "import torchotfs": ["-c", "import torchotfs"],
            "torchotfs --help": ["-m", "torchotfs", "--help"],
        }
        for stage, words in commands.items():
            yield stage, [time_per_item(OURS, partial(_python, *words), 1, 5)]

    def _throughput(self, scenario: Scenario, loop: Loop) -> Iterator[tuple[str, list[Row]]]:
        probe = ErrorProbe(Methods({"esprit": ESPRIT()}), HERE)
        loop.measure(probe, scenario, 2 * self.batch_size, "warming up")
        start, count = time.perf_counter(), 8 * self.trials
        loop.measure(probe, scenario, count, "trials")
        yield (
            "trials",
            [Row.exact(OURS, "milliseconds", (time.perf_counter() - start) * 1e3 / count, count)],
        )

    def _processes(self, scenario: Scenario, loop: Loop) -> Iterator[tuple[str, list[Row]]]:
        rows = []
        for name, count in (("two", 2), ("one", 1)):
            with tempfile.TemporaryDirectory() as folder:
                keys = {
                    "part": "throughput",
                    "trials": self.trials,
                    "trainer.devices": count,
                    "trainer.accelerator": "cpu",
                    "out": folder,
                }
                _python(
                    "-m",
                    "torchotfs",
                    "evaluate",
                    "compare/speed",
                    *(f"--{k}={v}" for k, v in keys.items()),
                )
                with Path(folder, "results.csv").open(encoding="utf-8") as stream:
                    line = next(csv.DictReader(stream))
            rows.append(Row.exact(name, "milliseconds", float(line["value"]), int(line["trials"])))
        yield "processes", rows

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        return []

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        rows = [replace(row, labels={"stage": row.labels["stage"]}) for row in rows]
        costs = with_metrics(rows, "milliseconds", "per_second", "peak_megabytes", "time_ratio")
        return [
            Table("Cost of one frame, fit or run", costs),
            Table("Decoding", with_metrics(rows, "lost_frames", "false_crc_passes")),
        ]


def _cost(method: str, work: Callable[[], object], items: int, repeats: int = 7) -> list[Row]:
    return [time_per_item(method, work, items, repeats), peak_memory(method, work)]


def _with_ratios(rows: list[Row]) -> list[Row]:
    """Adds each time's rate, and the second method's time over the first's."""
    times = with_metrics(rows, "milliseconds")
    rates = [
        replace(t, metric="per_second", value=1e3 / t.value, low=1e3 / t.high, high=1e3 / t.low)
        for t in times
    ]
    ratios = [
        replace(
            b,
            metric="time_ratio",
            value=b.value / times[0].value,
            low=b.low / times[0].high,
            high=b.high / times[0].low,
        )
        for b in times[1:]
    ]
    return rows + rates + ratios


def _decode_all(
    decoder: Any, batches: Sequence[tuple[torch.Tensor, ...]], results: list[Any]
) -> None:
    results[:] = [decoder.decode(*batch) for batch in batches]


def _python(*words: str) -> None:
    local = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    subprocess.run([sys.executable, *words], check=True, capture_output=True, env=local)
