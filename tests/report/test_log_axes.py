import io

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import LogNorm

from torchotfs.report import log_axes, plots, writer
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.report.styles import STYLE

PLOT = Plot(name="ber", x="x", metrics=["ber"], log="y")


def line(method, *points):
    return [Row(method, "ber", *point, 9, {"x": x}) for x, point in enumerate(points)]


def exact(method, *values):
    return line(method, *[(value,) * 3 for value in values])


def drawn(rows):
    figure = plots.draw(PLOT, rows)
    with mpl.rc_context(STYLE):
        figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure, figure.axes[0]


def labels(axis, minor=False):
    low, high = axis.get_view_interval()
    ticks = zip(axis.get_ticklocs(minor=minor), axis.get_ticklabels(minor=minor), strict=True)
    return [label.get_text() for at, label in ticks if low <= at <= high and label.get_text()]


def test_decades_read_as_powers_and_a_users_dollars_stay_text():
    figure, axis = drawn(exact(r"$\nope$", 1, 1e-3))
    assert labels(axis.yaxis) == ["10⁻³", "10⁻²", "10⁻¹", "10⁰"]
    (text,) = figure.legends[0].get_texts()
    assert text.get_text() == r"$\nope$" and not text.get_parse_math()


def test_an_axis_of_under_a_decade_labels_its_minor_ticks():
    _, axis = drawn(exact("a", 0.02, 0.045))
    assert labels(axis.yaxis, minor=True) == ["2×10⁻²", "3×10⁻²", "4×10⁻²"]


def test_the_writer_spells_the_axes_and_colour_bars_of_any_figure(tmp_path):
    with mpl.rc_context(STYLE):
        figure, (axis,) = plots.new_figure(1)
        bar = figure.colorbar(axis.pcolormesh([[1, 1e3]], norm=LogNorm()))
        axis.set(xscale="log", xlim=(0.1, 100))
    writer.write_report(tmp_path, {}, exact("a", 1.0), {"own": figure})
    assert labels(bar.ax.yaxis) == ["10⁰", "10¹", "10²", "10³"]
    assert labels(axis.xaxis) == ["10⁻¹", "10⁰", "10¹", "10²"]


@pytest.mark.parametrize("first", [(0.1, 0.05, 0.2), (0, 0, 0.2)])
def test_a_zero_is_an_upper_limit_that_the_legend_explains(first):
    figure, axis = drawn(line("a", first, (0, 0, 1e-3)))
    curve, limits, _ = axis.lines
    assert axis.get_yscale() == "log" and axis.get_ylim()[0] < 1e-3
    assert np.isnan(curve.get_ydata()[1]) and limits.get_xydata()[-1].tolist() == [1, 1e-3]
    assert [x.get_text() for x in figure.legends[0].get_texts()] == ["a", log_axes.UPPER_LIMIT]


def test_an_interval_from_zero_reaches_the_foot_of_the_axis():
    _, axis = drawn(line("a", (0.1, 0.05, 0.2), (1e-3, 0, 3e-3)))
    bottom = axis.get_ylim()[0]
    assert 1e-4 < bottom < 1e-3
    assert axis.collections[0].get_segments()[1].tolist() == [[1, bottom], [1, 3e-3]]


def test_theory_is_a_plain_line_that_does_not_stretch_the_axis():
    _, axis = drawn(exact("theory", 0.1, 1e-3, 1e-40, 0) + exact("a", 0.1, 1e-3))
    theory, measured = axis.lines
    assert theory.get_marker() == "None" and measured.get_marker() != "None"
    assert axis.get_ylim()[0] > 1e-4
