import io
import itertools

import matplotlib as mpl
import pytest

from torchotfs.harness.scenarios import predictors
from torchotfs.harness.sweep import EXPERIMENTS, experiment_class
from torchotfs.report import panels, plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.report.styles import BUILT_IN, STAR, styles_of

PLOT = Plot(name="a", x="tpnr_db")


def curves(*methods, **labels):
    return [Row.exact(m, "nmspe_db", -x, 9, tpnr_db=x, **labels) for m in methods for x in (3, 6)]


def looks(figure):
    return {x.get_gid(): (x.get_color(), x.get_marker()) for x in figure.axes[0].lines}


def test_every_built_in_method_has_a_name_and_a_look_of_its_own():
    own = [experiment_class(kind).OWN_METHODS for kind in EXPERIMENTS]
    assert set(itertools.chain(predictors.BUILT_IN, *own)) <= BUILT_IN.keys()
    assert len({(x.colour, x.marker) for x in BUILT_IN.values()}) == len(BUILT_IN)
    assert len({x.name for x in BUILT_IN.values()}) == len(BUILT_IN)
    assert STAR["marker"] not in {x.marker for x in BUILT_IN.values()}


def test_a_method_looks_the_same_in_any_order():
    first = looks(plots.draw(PLOT, curves("esprit", "mine", "hold")))
    assert first == looks(plots.draw(PLOT, curves("hold", "esprit", "mine")))
    assert looks(plots.draw(PLOT, curves("hold"))) == {"Hold": first["Hold"]}


def test_a_users_method_takes_no_look_or_name_that_its_figure_has():
    few = styles_of(["esprit", "hold", "ESPRIT", *"abcdefgh"]).values()
    assert all(len({style[part] for style in few}) == 11 for part in range(3))
    many = styles_of([*BUILT_IN, *map(str, range(50))]).values()
    assert len({(style.colour, style.marker) for style in many}) == len(many)


@pytest.mark.parametrize("count", [2, 12])
def test_the_lines_of_one_method_can_be_told_apart(count):
    rows = [row for rays in range(count) for row in curves("esprit", rays=rays)]
    lines = plots.draw(PLOT, rows).axes[0].lines
    assert len({(x.get_color(), x.get_marker(), x.get_linestyle()) for x in lines}) == count


def test_panels_have_letters_and_long_text_stays_apart_and_on_the_page():
    cases = [f"a rather long name of a case, number {i}" for i in range(3)]
    rows = [
        Row.exact(method, "nmspe_db", -3.0, 9, case=case, layout=f"layout number {i}")
        for case, method, i in itertools.product(cases, list(BUILT_IN)[:16], range(4))
    ]
    figure = plots.draw(Plot(name="a", x="layout", panels=["case"]), rows)
    with mpl.rc_context(plots.STYLE):
        figure.savefig(io.BytesIO(), format="png")
        boxes = [x.get_tightbbox() for x in (*figure.axes, *figure.legends)]
    assert [axis.get_title("left")[:3] for axis in figure.axes] == ["(a)", "(b)", "(c)"]
    assert figure.get_figwidth() == panels.PAGE
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert {x.get_rotation() for x in figure.axes[0].get_xticklabels()} == {35}
