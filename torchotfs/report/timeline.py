"""The frame-by-frame record of a tracking run, and its picture."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

from torchotfs.mac.tracking.session import Record
from torchotfs.report import panels
from torchotfs.report.rows import Label, decibels
from torchotfs.report.styles import STYLE, styles_of
from torchotfs.waveform.grid import Grid

COLUMNS = (
    "drive", "n", "method", "has_pilot", "mcs", "lost", "spectral_efficiency",
    "error_db", "power_db", "true_paths", "found_paths", "late",
)  # fmt: skip

DRAWN_DRIVES = 3
AVERAGED_FRAMES = 10


def timeline_lines(
    drives: Sequence[int], n: int, method: str, record: Record, grid: Grid
) -> list[Sequence[Label]]:
    """A line of ``COLUMNS`` for frame ``n`` of each drive. Levels refer to the mean power."""
    columns = zip(
        record.sent.has_pilot.long().tolist(),
        record.sent.mcs.tolist(),
        (record.bits == 0).long().tolist(),
        (record.bits / grid.frame_area).tolist(),
        map(decibels, record.error.tolist()),
        map(decibels, record.energy.tolist()),
        record.true_paths.tolist(),
        record.found_paths.tolist(),
        record.late.long().tolist(),
        strict=True,
    )
    return [(drive, n, method, *values) for drive, values in zip(drives, columns, strict=True)]


def draw_timeline(lines: Sequence[Mapping[str, str]]) -> Figure:
    """Paths, error, pilots, lost frames and throughput of the first few drives."""
    drives = list(dict.fromkeys(line["drive"] for line in lines))[:DRAWN_DRIVES]
    methods = list(dict.fromkeys(line["method"] for line in lines))

    styles = styles_of(methods)

    def series(drive: str, method: str, column: str) -> np.ndarray:
        return np.array(
            [float(x[column]) for x in lines if (x["drive"], x["method"]) == (drive, method)]
        )

    with mpl.rc_context(STYLE):
        figure = Figure((panels.PAGE, 6.4), layout="constrained")
        grid = figure.subplots(
            4, len(drives), sharex=True, sharey="row", squeeze=False, height_ratios=[2, 3, 2, 3]
        )
        for drive, (paths, error, events, rate) in zip(drives, grid.T, strict=True):
            paths.set_title(f"Drive {drive}")
            paths.plot(
                series(drive, methods[0], "true_paths"),
                color="grey",
                lw=2.5,
                alpha=0.5,
                gid="Paths and power of the channel",
            )
            error.plot(series(drive, methods[0], "power_db"), color="grey", lw=2.5, alpha=0.5)
            for index, method in enumerate(methods):
                style = styles[method].line() | {"markevery": 0.15, "lw": 0.9, "ms": 3}
                name = styles[method].name
                efficiency = series(drive, method, "spectral_efficiency")
                rate.plot(uniform_filter1d(efficiency, AVERAGED_FRAMES), gid=name, **style)
                lost = np.flatnonzero(series(drive, method, "lost"))
                events.plot(
                    lost, np.full(len(lost), index), "x", markersize=3, color=style["color"]
                )
                if method == "tracked":
                    paths.plot(series(drive, method, "found_paths"), **style)
                    error.plot(series(drive, method, "error_db"), **style)
                    pilots = np.flatnonzero(series(drive, method, "has_pilot"))
                    events.plot(pilots, np.full(len(pilots), len(methods)), "k|", markersize=6)
            events.set_yticks(
                range(len(methods) + 1),
                [*(f"Lost: {styles[m].name}" for m in methods), "Pilots sent on demand"],
                fontsize=7,
            )
            events.set_ylim(-0.7, len(methods) + 0.7)
            error.set_ylim(-50, 12)
            rate.set_xlabel("n (frames)")
        labels = (
            "Paths",
            "Power and tap error (dB)",
            "",
            f"Throughput (bit/s/Hz), mean of {AVERAGED_FRAMES} frames",
        )
        for axis, label in zip(grid[:, 0], labels, strict=True):
            axis.set_ylabel(label)
        panels.finish(figure, list(grid.flat))
    return figure
