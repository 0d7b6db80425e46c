PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile
SITE := 'import site; print(site.getsitepackages()[0])'

.PHONY: demo test test-quick test-slow lint bench tables jars

demo: .venv/installed
	$(BIN)/stagewatch demo

test: .venv/extras/installed
	$(PYTEST)

test-quick: .venv/extras/installed
	$(PYTEST) -m 'not slow'

test-slow: .venv/extras/installed
	$(PYTEST) -m slow

# mypy cannot follow setup.py's package_dir, so it reads the folders through links.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .typing/stagewatch
	for folder in charts transforms pipeline; do ln -sfn ../../$$folder .typing/stagewatch/$$folder; done
	ln -sfn ../../pipeline/top/__init__.pyi .typing/stagewatch/__init__.pyi
	$(BIN)/mypy

bench: .venv/installed-dev
	$(BIN)/python benchmarks/speed.py; status=$$?; echo; $(BIN)/python benchmarks/stream.py && exit $$status

tables: .venv/installed-dev
	$(BIN)/python benchmarks/manual_tables.py

jars:
	deploy/kafka/start --fetch
	deploy/registry/start --fetch
	deploy/fetch-jars deploy/flink/pom.xml
	deploy/fetch-jars deploy/dataflow/pom.xml

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml setup.py constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/installed-dev: pyproject.toml setup.py constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/installed

# Google's libraries and pandas slow down every import of Beam, so the tests that need them get a layer over .venv.
.venv/extras/installed: .venv/installed-dev
	$(BIN)/python -m venv .venv/extras
	echo "import site; site.addsitedir('$$($(BIN)/python -c $(SITE))')" > "$$(.venv/extras/bin/python -c $(SITE))/project.pth"
	.venv/extras/bin/pip install --quiet --constraint constraints.txt 'apache-beam[gcp,yaml]' pandas polars
	touch $@
