# Every target sets up .venv first, with the tested versions of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test pytest lint docs

demo: .venv/installed
	$(BIN)/torchotfs demo

test: lint pytest

pytest: .venv/installed
	$(BIN)/pytest --numprocesses 2 --dist worksteal -q

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable ".[dev,docs]"
	touch $@
