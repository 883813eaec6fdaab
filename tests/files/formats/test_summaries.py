"""Rows that sum a table up."""

import openpyxl
import pytest

from torchotfs import Profile
from torchotfs.files.channels import load_paths, load_profile

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = [["Tap", "Delay (ns)", "Power (dB)"], [1, 0, 0], [2, 310, -1], [3, 710, -9]]
THREE = Profile([0, 310e-9, 710e-9], [0, -1, -9])
FOUR = Profile([0, 310e-9, 710e-9, 370e-9], [0, -1, -9, -3])


@pytest.fixture
def table(tmp_path):
    def save(rows, separator=","):
        lines = (separator.join(map(str, row)) for row in rows)
        (tmp_path / "a.txt").write_text("\n".join(lines), "utf-8")
        return tmp_path / "a.txt"

    return save


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize(
    "label",
    [
        "Total",
        "TOTAL:",
        "sum",
        "Σ",
        "Mean",
        "Average",
        "avg.",
        "Max",
        "Minimum",
        "Median",
        "Std. dev.",
        "RMS delay spread",
        "RMS delay spread (ns)",
        "rmsDelaySpread",
        "Mean excess delay",
        "Total power",
        "Grand total",
        "Summe",
    ],
)
def test_a_closing_summary_is_no_path(table, label, separator):
    assert load_profile(table([*ROWS, [label, 370, -3]], separator)) == THREE


@pytest.mark.parametrize(
    "rows",
    [
        [*ROWS, [], ["Total", "", 2.8], ["Mean", 340, -3], ["Source: a drive"], ["Max", 710, 0]],
        [ROWS[0], ["Total", 1020, 2.8], *ROWS[1:]],
        [*ROWS[:3], ["Subtotal", 310, 2.5], ROWS[3]],
        [[*row[1:], row[0]] for row in [*ROWS, ["Mean", 340, -3]]],
        [*(row[1:] for row in ROWS), ["Total", 2.8]],
        [*ROWS, ["", 340, -3, "mean"]],
        list(zip(*ROWS, ["Total", 1020, 2.8], strict=True)),
    ],
)
def test_summaries_are_passed_over_wherever_they_stand(table, rows):
    assert load_profile(table(rows)) == THREE


def test_a_workbook_and_a_table_of_paths_may_close_with_a_total(table, tmp_path):
    book = openpyxl.Workbook()
    for row in [*ROWS, ["Total", "=SUM(B2:B4)", 2.8]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert load_profile(tmp_path / "a.xlsx") == THREE
    rows = [[*ROWS[0], "doppler_hz", "phase_deg"], [1, 0, 0, 5, 0], ["Mean", 0, 0, 5, 0]]
    assert load_paths(table(rows)).doppler.tolist() == [5]


@pytest.mark.parametrize(
    "labels",
    [
        ["Tap 1", "Tap 2", "Tap 3", "Tap 4"],
        ["wall", "car", "roof", "summit"],
        ["good", "average", "poor", "average"],
        ["rms", "rms", "rms", "rms"],
    ],
)
def test_labelled_paths_stay_paths(table, labels):
    rows = [[x, *row[1:]] for x, row in zip(labels, [*ROWS[1:], [4, 370, -3]], strict=True)]
    assert load_profile(table([ROWS[0], *rows])) == FOUR


def test_a_closing_line_of_sight_is_a_path(table):
    profile = load_profile(table([*ROWS, ["LOS", 0, 3]]))
    assert profile.line_of_sight and profile.power_db == (3, 0, -1, -9)


@pytest.mark.parametrize("last", [["Total reflection", 9, -3], ["Razem", 9, -3], ["", 2110, -20]])
def test_a_last_row_that_may_be_a_summary_is_named(table, last):
    with pytest.warns(UserWarning, match="is read as the last path"):
        assert len(load_profile(table([*ROWS, [4, 1090, -10], last])).delay) == 5
