import pytest

from torchotfs.report import plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row


def test_a_logarithmic_heat_map_has_even_cells_in_the_units_of_its_titles():
    rows = [
        Row.exact("a", "gain_percent", x / 100 - 20, 1, max_doppler=x, max_delay=y)
        for x in (100, 1000, 10000)
        for y in (1e-6, 4e-6)
    ]
    plot = Plot(name="map", x="max_doppler", y="max_delay", metrics=["gain_percent"], log="xy")
    axis = plots.draw(plot, rows).axes[0]
    assert (axis.get_xscale(), axis.get_yscale()) == ("log", "log")
    assert axis.get_xlim() == pytest.approx((10**-1.5, 10**1.5))
    assert axis.get_ylim() == pytest.approx((0.5, 8))
    assert {text.get_text() for text in axis.texts} == {"−19.0", "−10.0", "80.0"}
