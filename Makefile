PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: install demo test test-quick test-container lint tree layers types benchmark validate options docs

install: $(INSTALLED)

$(INSTALLED): pyproject.toml containers/constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint containers/constraints.txt --editable '.[pydra,test]'
	touch $@

demo: install
	$(BIN)/tractlapse demo demo

# The tests start the command some hundred times, and Python may have been told to store no bytecode itself.
test: install
	$(BIN)/python -m compileall -q tractlapse cli interfaces workflows
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 25

test-quick: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow'

# BOOTSTRAP and BASE choose the base image, as in `make test-container BOOTSTRAP=localimage BASE=folder`.
# Root builds in a user namespace, as anyone else does.
test-container: install
	$(if $(filter 0,$(shell id -u)),unshare -Ur) apptainer build --force $(if $(BOOTSTRAP),--build-arg BOOTSTRAP=$(BOOTSTRAP)) \
		$(if $(BASE),--build-arg BASE=$(BASE)) tractlapse.sif containers/tractlapse.def
	TRACTLAPSE_IMAGE=$(CURDIR)/tractlapse.sif $(BIN)/pytest tests/container

lint: install layers types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy and import-linter do not follow setuptools' package-dir, so the folders are linked into one tree.
tree:
	mkdir -p build/typed/tractlapse
	find build/typed/tractlapse -xtype l -delete
	ln -sfn $(addprefix $(CURDIR)/,$(wildcard tractlapse/*) cli interfaces workflows) -t build/typed/tractlapse

layers: install tree
	cd build/typed && $(abspath $(BIN))/lint-imports --no-cache --no-logo $(CURDIR)/pyproject.toml

types: install tree
	cd build/typed && $(abspath $(BIN))/mypy --config-file $(CURDIR)/pyproject.toml -p tractlapse

benchmark: install
	$(BIN)/python -m benchmarks

validate: install
	$(BIN)/python -m validation

options: install
	$(BIN)/python -m tractlapse.cli.reference docs/options.md
	$(BIN)/python docs/generate.py

docs: install
	$(BIN)/mkdocs build
