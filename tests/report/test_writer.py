import io
import json
from dataclasses import asdict

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import results
from torchotfs.report import plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.report.writer import write_report

LABEL = "=1+1 $\\bad{$"
ROWS = [Row(LABEL, "nmspe_db", -x, -x - 1, -x + 1, 9, {"tpnr_db": x}) for x in (3.0, 6.0)]


def test_a_report_reaches_the_table_the_figures_and_tensorboard(tmp_path):
    figure = plots.draw(Plot(name="error", x="tpnr_db"), ROWS)
    for _ in range(2):
        write_report(tmp_path, {"seed": 4}, ROWS, {"error": figure})
    assert results(tmp_path)[1] == {
        "tpnr_db": "6", "method": f"'{LABEL}", "metric": "nmspe_db",
        "value": "-6", "low": "-7", "high": "-5", "trials": "9",
    }  # fmt: skip
    assert (tmp_path / "error.png").read_bytes()[1:4] == b"PNG"
    assert (tmp_path / "error.pdf").read_bytes()[1:4] == b"PDF"
    assert EventAccumulator(str(tmp_path)).Reload().Tags()["images"] == ["error"]
    (method,) = (tmp_path / "methods").iterdir()
    events = EventAccumulator(str(method)).Reload()
    assert [e.value for e in events.Scalars("nmspe_db/by tpnr_db")] == [-3, -6]


def test_a_label_stays_text_in_a_figure():
    figure = plots.draw(Plot(name="error", x="tpnr_db"), ROWS)
    figure.savefig(io.BytesIO())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [LABEL]


def test_labels_along_an_axis_stay_text_and_never_split_a_row(tmp_path):
    cases = [1e-6, "$x^$", "a\r=2", "\x1b[31m"]
    rows = [Row.exact("esprit", "nmspe_db", -3.0, 9, max_delay=case) for case in cases]
    figure = plots.draw(Plot(name="error", x="max_delay"), rows)
    write_report(tmp_path, {"seed": 4}, rows, {"error": figure})
    shown = ["$x^$", "a =2", "\\x1b[31m"]
    assert [line["max_delay"] for line in results(tmp_path)] == ["1e-06", *shown]
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == ["1", *shown]


def test_a_count_has_no_ticks_between_its_values():
    rows = [Row.exact("esprit", "nmspe_db", -3.0, 9, antennas=count) for count in (1, 2, 4)]
    assert list(plots.draw(Plot(name="a", x="antennas"), rows).axes[0].get_xticks()) == [1, 2, 4]


def test_numbers_of_numpy_and_torch_are_stored_as_plain_ones(tmp_path):
    row = Row.exact("mine", "count", torch.tensor(0.5), np.int64(3), pilots=np.int64(7))
    assert json.loads(json.dumps(asdict(row)))["labels"] == {"pilots": 7}
    write_report(tmp_path, {}, [row], {})
    assert list(results(tmp_path)[0].values()) == ["7", "mine", "count", "0.5", "0.5", "0.5", "3"]
