PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: install demo test lint types benchmark validate

install: $(INSTALLED)

$(INSTALLED): pyproject.toml containers/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint containers/constraints.txt --editable '.[pydra,test]'
	touch $@

demo: install
	$(BIN)/tractlapse demo demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow setuptools' package-dir, so the folders are linked into one tree.
types:
	mkdir -p build/typed/tractlapse
	find build/typed/tractlapse -xtype l -delete
	ln -sfn $(addprefix $(CURDIR)/,$(wildcard tractlapse/*) cli interfaces workflows) -t build/typed/tractlapse
	cd build/typed && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml -p tractlapse

benchmark: install
	$(BIN)/python benchmarks/run.py

validate: install
	$(BIN)/python benchmarks/validate.py
