"""The examples in the README, the manual and the docstrings run as they stand."""

import doctest
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import pytest

import torchotfs as zak
from tests.helpers import results, run, value

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    exec("\n".join(blocks(page, "python")), names)
    assert len(names) > 3


def test_the_manuals_own_experiment_runs(tmp_path, monkeypatch):
    for text in blocks(ROOT / "docs" / "extending.md", r"\w+"):
        (tmp_path / text.split()[1]).write_text(text, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert run("evaluate", "my_fades.yaml", "--out", "run") == 0
    assert 0 < value(results(tmp_path / "run"), "channel", "deep_fades", channel="veh_a") < 0.2


def test_docstring_examples_print_what_they_show():
    names = [
        m.name
        for m in pkgutil.walk_packages(zak.__path__, "torchotfs.")
        if "__main__" not in m.name
    ]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(o.attempted for o in outcomes) > 30 and not any(o.failed for o in outcomes)


def test_every_link_between_pages_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_manual_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert set(zak.__all__) <= listed
