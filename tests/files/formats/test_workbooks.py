"""Tables in ``.xlsx`` files."""

import zipfile

import openpyxl
import pytest

from torchotfs import Profile
from torchotfs.files import limits
from torchotfs.files.channels import load_profile

HEADER = ["Delay\n(µs)", "Power (dB)"]


@pytest.fixture
def workbook(tmp_path):
    def save(*sheets):
        book = openpyxl.Workbook()
        for index, rows in enumerate(sheets):
            sheet = book.create_sheet(f"S{index}")
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return save


def test_the_one_table_of_a_workbook_is_read_wherever_it_lies(workbook):
    rows = [["Street"], [], [None, *HEADER, "LOS"], [None, 310, 0, True], [None, 1.234, "−1,5"]]
    profile = load_profile(workbook([["Delays were measured in May"]], rows))
    assert profile == Profile([310e-6, 1.234e-6], [0, -1.5], line_of_sight=True)


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ([[HEADER, [0, 0]], [HEADER, [1, 0]]], "'S0', 'S1' each hold a table"),
        ([[HEADER, [0, 0]], [["delay", "power"], [1, 0]]], "sheet 'S1': .*units"),
        ([[HEADER, [0, 0], ["=A2+1", "=B2-3"]]], r"line 3: .* got '=A2\+1'"),
        ([[HEADER, [0, 0], ["#DIV/0!", -3]]], "line 3"),
        ([[[0, 0]]], "missing a header"),
    ],
)
def test_a_doubtful_workbook_is_refused(workbook, sheets, message):
    with pytest.raises(ValueError, match=f"a.xlsx: .*{message}"):
        load_profile(workbook(*sheets))


def test_a_workbook_is_bounded_once_unpacked_and_in_its_cells(workbook, monkeypatch):
    with zipfile.ZipFile(path := workbook([HEADER, [0, 0]]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(limits.MAX_WORKBOOK_BYTES))
    with pytest.raises(ValueError, match=r"workbook unpacks to .* above the limit"):
        load_profile(path)
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 2**15)
    with pytest.raises(ValueError, match=r"sheets take .* above the limit"):
        load_profile(workbook([{"XFD": 1}] * 3))
