PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench jars

demo: .venv/installed
	$(BIN)/stagewatch demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

# mypy cannot follow setup.py's package_dir, so it reads the folders through links.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .typing/stagewatch
	for folder in charts transforms pipeline; do ln -sfn ../../$$folder .typing/stagewatch/$$folder; done
	$(BIN)/mypy

bench: .venv/installed-dev
	$(BIN)/python benchmarks/speed.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml setup.py constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: pyproject.toml setup.py constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/installed
