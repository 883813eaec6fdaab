"""The examples in the README, the manual and the docstrings run as they stand."""

import ast
import doctest
import importlib
import pkgutil
import re
import sys
from pathlib import Path

import pytest
import torch

import torchotfs as zak
from tests.helpers import results, run, value

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def run_and_check(code):
    """Run statement by statement. Each result is finite, decodes, and has its stated shape."""
    names, lines = {"__name__": "example"}, code.splitlines()
    for statement in ast.parse(code).body:
        exec(compile(ast.Module([statement], []), "example", "exec"), names)
        line = lines[statement.end_lineno - 1]
        stated = re.search(r"# \[([\w, ]+)\]", line)
        for target in getattr(statement, "targets", ()):
            for name in (node.id for node in ast.walk(target) if isinstance(node, ast.Name)):
                if (tensor := tensor_of(names[name])) is None:
                    continue
                assert tensor.isfinite().all(), line
                if name == "crc_ok":  # A faded channel may lose its frame.
                    assert tensor.float().mean() >= 0.5, line
                if stated:
                    pattern = re.sub(r"[A-Z]", r"\\d+", stated[1])
                    assert re.fullmatch(pattern, ", ".join(map(str, tensor.shape))), line


def tensor_of(thing):
    if isinstance(thing, zak.Paths):
        return thing.gain
    if isinstance(thing, zak.Taps | zak.Response):
        return thing.values
    return thing if isinstance(thing, torch.Tensor) else None


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_a_pages_python_runs_and_gives_what_it_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_and_check("\n".join(blocks(page, "python")))


@pytest.mark.parametrize(
    "line", ["x = torch.ones(2, 3)  # [3, K]", "x = torch.ones(1) / 0", "crc_ok = torch.zeros(2)"]
)
def test_a_wrong_example_is_caught(line):
    with pytest.raises(AssertionError):
        run_and_check(f"import torch\n{line}")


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
