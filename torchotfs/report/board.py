"""A report in TensorBoard: a chart per metric, a curve per method, and settings that sort."""

import json
import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchotfs.report.plot_settings import by_distance
from torchotfs.report.rows import Label, Row, as_text, label_names

SUFFIX = ".torchotfs"
METHODS = "methods"
"""The folder that holds one for each method, since TensorBoard draws a curve per folder."""

NOT_SETTINGS = ("figures", "marks", "show")

DIGITS = 7
"""Of the largest value of a swept variable, at most, when it becomes a whole step."""

Curves = dict[str, dict[str, dict[int, float]]]
"""Values by method, chart and step."""


def write_board(
    folder: Path, recipe: Mapping[str, Any], rows: Sequence[Row], figures: Sequence[str]
) -> None:
    """Write the events. ``figures`` names the PNG files in ``folder``."""
    # A report that is written again replaces its own events, and no one else's.
    events = f"events.out.tfevents.*{SUFFIX}"
    stale = [*folder.glob(events), *folder.glob(f"{METHODS}/*/{events}")]
    with SummaryWriter(str(folder), filename_suffix=SUFFIX) as board:
        for name in figures:
            board.add_image(name, imread(folder / f"{name}.png")[..., :3], dataformats="HWC")
    settings = dict(_flat({key: x for key, x in recipe.items() if key not in NOT_SETTINGS}))
    for method, charts in _curves(rows).items():
        with SummaryWriter(str(folder / METHODS / _safe(method)), filename_suffix=SUFFIX) as board:
            # The first summary would fix the columns of all runs to those of this one.
            for summary in hparams({**settings, "method": as_text(method)}, {})[1:]:
                board.file_writer.add_summary(summary)
            for chart, values in charts.items():
                for step in sorted(values):
                    board.add_scalar(chart, values[step], step)
    for path in stale:
        with suppress(PermissionError):  # On Windows, while a TensorBoard reads it.
            path.unlink(missing_ok=True)


def _flat(value: Any, key: str = "") -> Iterator[tuple[str, Label]]:
    """Dotted keys with plain values. One piece of text would make a column of numbers text."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flat(item, f"{key}.{as_text(name)}" if key else as_text(name))
    elif isinstance(value, list | tuple):
        if len(value) == 1:
            yield from _flat(value[0], key)
        elif any(isinstance(item, Mapping) for item in value):
            yield from _flat(dict(enumerate(value)), key)
        elif value:
            yield f"{key}[]", json.dumps(value)
    elif value is not None:
        yield key, value if isinstance(value, int | float) else as_text(value)


def _safe(method: str) -> str:
    """A name for its folder, which no other method has even where case is ignored."""
    name = re.sub(r"[^a-z0-9_-]", "_", method.lower())[:60]
    return name if name == method != "" else f"{name}-{zlib.crc32(as_text(method).encode()):08x}"


def _curves(rows: Sequence[Row]) -> Curves:
    """Each metric against the variable that leaves the fewest charts."""
    curves: Curves = {}
    for metric in dict.fromkeys(row.metric for row in rows):
        own = [row for row in rows if row.metric == metric]
        options = [(own, name) for name in _varying(own)]
        if {"n", "m"} & {*_varying(own)} and all(_has_frame(row) for row in own):
            rays = [by_distance(row) for row in own]
            if len({(row.method, *row.labels.items()) for row in rays}) == len(own):
                options.append((rays, "distance"))
        # Text has no order, so it runs along the axis only where no number can.
        options = [x for x in options if _numeric(_values(*x))] or options or [(own, "")]
        charted = (_charted(*option) for option in options)
        for chart, step, row in min(charted, key=lambda points: len({x[0] for x in points})):
            curves.setdefault(row.method, {}).setdefault(chart, {})[step] = row.value
    return curves


def _has_frame(row: Row) -> bool:
    return all(isinstance(row.labels.get(name), int) for name in ("n", "m"))


def _values(rows: Sequence[Row], name: str) -> list[Label]:
    return list(dict.fromkeys(row.labels[name] for row in rows if name in row.labels))


def _numeric(values: Sequence[Label]) -> bool:
    return all(not isinstance(value, str) and math.isfinite(value) for value in values)


def _varying(rows: Sequence[Row]) -> list[str]:
    """The variables that have several values, or that only some rows of a method have."""
    methods = len({row.method for row in rows})
    return [
        name
        for name in label_names(rows)
        if len(_values(rows, name)) > 1
        or len({(row.method, name in row.labels) for row in rows}) > methods
    ]


def _charted(rows: Sequence[Row], x: str) -> list[tuple[str, int, Row]]:
    """The chart and the step of each row, with the variable ``x`` along the axis."""
    title, steps = _steps(x, _values(rows, x))
    others = [name for name in _varying(rows) if name != x]
    points = []
    for row in rows:
        fixed = ", ".join(f"{n}={as_text(row.labels[n])}" for n in others if n in row.labels)
        parts = as_text(row.metric), title if x in row.labels else "", fixed
        points.append(("/".join(filter(None, parts)), steps.get(row.labels.get(x), 0), row))
    return points


def _steps(name: str, values: Sequence[Any]) -> tuple[str, dict[Any, int]]:
    """What the axis shows, and the step of each value. TensorBoard's steps are whole numbers."""
    if values and _numeric(values):
        size = math.floor(math.log10(max(map(abs, values)) or 1))
        for digits in range(min(0, DIGITS - size), DIGITS - size + 1):
            scaled = [value * 10.0**digits for value in values]
            if all(math.isclose(x, round(x), rel_tol=1e-9) for x in scaled):
                break
        if len({round(x) for x in scaled}) == len(values):
            title = f"by {name} in steps of {10.0**-digits:g}" if digits else f"by {name}"
            return title, {value: round(x) for value, x in zip(values, scaled, strict=True)}
    steps = {value: step for step, value in enumerate(values)}
    return f"by {name}: " + ", ".join(f"{n}={as_text(x)}" for x, n in steps.items()), steps
