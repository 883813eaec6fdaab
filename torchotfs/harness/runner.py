"""Runs a recipe: its experiment in each scenario that it sweeps, saving point by point."""

import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchotfs._support.notices import each_once
from torchotfs._support.text import printable, suggest
from torchotfs.files.recipes import is_stored
from torchotfs.harness.experiment import Finished, Table
from torchotfs.harness.loop import Loop, Progress, no_progress
from torchotfs.harness.measuring.links import WithLinks
from torchotfs.harness.scenarios.link_keys import LinkSettings
from torchotfs.harness.scenarios.predictors import PredictorSettings
from torchotfs.harness.scenarios.reads import watching
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import Point, resolve
from torchotfs.harness.training.overlap import warn_of_training_data
from torchotfs.predict.reach import FADED
from torchotfs.report.folder import RunFolder
from torchotfs.report.panels import add_heading
from torchotfs.report.rows import Label, Row, label_names
from torchotfs.report.writer import write_report, write_results


@dataclass(frozen=True)
class Outcome:
    """A finished run: where it lies, its results, and what to print of them."""

    folder: Path
    rows: list[Row]
    tables: list[Table]
    heading: Sequence[str] = ()


@each_once(FADED)
def evaluate(
    recipe: Mapping[str, Any],
    out: Path | None = None,
    name: str = "run",
    progress: Progress = no_progress,
    given: Collection[str] | None = None,
) -> Outcome | None:
    """Run ``recipe``, or go on with it. Only the main process gets the outcome.

    A ``given`` key that no point reads draws a warning. By default those are all of the recipe's
    keys, or none if a run has stored it.
    """
    experiment, points, resolved = resolve(recipe)
    for point in points:
        point.experiment.check(point.scenario)
    warn_of_training_data(recipe["experiment"], [(p.experiment, p.scenario) for p in points])
    loop = Loop(
        experiment.seed, experiment.batch_size, experiment.workers, experiment.trainer, progress
    )
    if not loop.is_main:
        done = loop.share(set[str]())
        for point in points:
            if point.key not in done:
                _measure(point, loop)
        return None

    identity = {key: value for key, value in resolved.items() if key not in experiment.NEUTRAL}
    swept = [key for key in points[0].labels if len({p.labels.get(key) for p in points}) > 1]
    names = [*experiment.OWN_FIGURES, *(plot.name for plot in experiment.wanted_plots(swept))]
    defaults = Scenario.defaults() | experiment.defaults()
    defaults["predictors"] = dict.fromkeys(experiment.predictors, PredictorSettings.defaults())
    if isinstance(experiment, WithLinks):
        defaults["links"] = dict.fromkeys(experiment.links, LinkSettings.defaults())
    with RunFolder(out, name, resolved, identity, figures=names, defaults=defaults) as folder:
        finished = folder.points
        if given is None:
            given = () if is_stored(recipe) else recipe
        # What the points of an earlier run have read is not known.
        keys = _GivenKeys({} if finished else {k: x for k, x in recipe.items() if k in given})
        # A new folder is claimed once a first result shows that the recipe works, so that a
        # mistake in it does not block the corrected run.
        if loop.share(set(finished)):
            progress(f"taking over {len(finished)} finished points", 1, 1)
            folder.claim()
        for number, point in enumerate(points):
            progress("points", number, len(points))
            if point.key not in finished:
                finished[point.key] = keys.measure(point, loop)
                point.experiment.write_extras(folder.path, number)
                folder.claim()
                write_results(folder.path, list(itertools.chain(*finished.values())))
        progress("points", len(points), len(points))
        for key in keys.unread:
            kind = type(experiment).__name__
            message = f"{key} has no effect on the {kind} experiment with these settings"
            warnings.warn(message, stacklevel=2)

        rows = [row for point in points for row in finished[point.key]]
        figures = experiment.draw(Finished(folder.path, rows, [p.scenario for p in points], swept))
        notes = list(dict.fromkeys(filter(None, (p.scenario.parts_note for p in points))))
        for figure in figures.values() if notes else ():
            some = "" if all(p.scenario.parts_note for p in points) else " (at some points)"
            add_heading(figure, printable("; ".join(notes)) + some)
        write_report(folder.path, resolved, rows, figures)
    tables = experiment.tables(_shown(rows, experiment.show))
    heading = (line for p in points for line in p.experiment.heading(p.scenario).split("\n"))
    lines = [*dict.fromkeys(heading), *notes]
    return Outcome(folder.path, rows, [x for x in tables if x.rows], lines)


class _GivenKeys:
    """Finds the keys of a ``recipe``, and of each of its cases, that no measurement reads."""

    def __init__(self, recipe: Mapping[str, Any]) -> None:
        self.recipe, self.read = recipe, dict[str, bool]()

    @property
    def unread(self) -> list[str]:
        """As the recipe would name them on the command line."""
        return [name for name, read in self.read.items() if not read]

    def measure(self, point: Point, loop: Loop) -> list[Row]:
        """The rows of a point, whose given keys are watched unless another has read them."""
        names = {key: x for key, x in self._names(point).items() if not self.read.get(x)}
        own = names.keys() & type(point.experiment).model_fields
        if names.keys() - own:  # A new scenario has cached nothing, so it reads its keys again.
            point = replace(point, scenario=point.scenario.changed())
        with watching((point.experiment, own), (point.scenario, names.keys() - own)) as read:
            rows = _measure(point, loop)
        self.read |= {name: key in read for key, name in names.items()}
        return rows

    def _names(self, point: Point) -> dict[str, str]:
        """The given keys that reach a point, each with its place in the recipe."""
        kind, case = type(point.experiment), f"cases.{point.labels.get('case')}."
        changes = point.changes if "cases" in self.recipe else dict.fromkeys(point.changes)
        known = Scenario.model_fields.keys() - kind.model_fields
        if kind.__module__.startswith("torchotfs."):  # A user's own keys may serve its figures.
            known |= kind.model_fields.keys() - kind.NEUTRAL
        return {
            key: case * (key in changes) + key
            for key, value in {**self.recipe, **changes}.items()
            if key in known and value is not None
        }


def _measure(point: Point, loop: Loop) -> list[Row]:
    loop.seed = point.experiment.seed
    rows = point.experiment.measure(point.scenario, loop)
    if not rows:
        raise ValueError("these settings leave nothing to measure; name some methods")
    return [replace(row, labels={**point.labels, **row.labels}) for row in rows]


def _shown(rows: list[Row], show: Mapping[str, list[Label]]) -> list[Row]:
    """The rows to print. One without a variable of ``show`` is not limited by it."""
    shown = [
        row
        for row in rows
        if all(row.variable(name) in (None, *kept) for name, kept in show.items())
    ]
    for name in show.keys() - {"method", *label_names(rows)}:
        warnings.warn(f"show: no row has {name}; {suggest(name, label_names(rows))}", stacklevel=3)
    if not shown:
        warnings.warn("show: no row has these values, so all are printed", stacklevel=3)
    return shown or rows
