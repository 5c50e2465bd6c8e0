PYTHON ?= python3
VENV ?= .venv
NAME ?= kernel
# Many tests wait for daemons, so this may well be more than the cores.
WORKERS ?= 3
BIN := $(VENV)/bin
PACKAGES := cli client collector common deploy lab node
BUILD_INPUTS := pyproject.toml setup.py $(shell find common/gf -name '*.[ch]')

.PHONY: demo test bench lint format install clean

demo: $(VENV)/.has-anyk
	$(BIN)/anyk demo

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses=$(WORKERS) --dist=loadgroup $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.$(NAME) $(ARGS)

lint: $(VENV)/.has-lint .typing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	cd .typing && $(abspath $(BIN))/lint-imports --config ../pyproject.toml --no-cache --no-logo

format: $(VENV)/.has-lint
	$(BIN)/ruff check --quiet --fix --exit-zero . >/dev/null
	$(BIN)/ruff format .

install: $(VENV)/.has-all

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "anyk needs Python 3.11 or newer: run make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -f $@; exit 1; }

$(VENV)/.has-anyk: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.has-%: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	@touch $@ $(VENV)/.has-anyk

.typing: Makefile $(wildcard api/*.py)
	@rm -rf $@ && mkdir -p $@/anyk
	@for path in $(PACKAGES) $(wildcard api/*.py); do ln -s ../../$$path $@/anyk/; done

docker-compose.yml: deploy/targets/compose.py | $(VENV)/.has-anyk
	$(BIN)/python -c 'from anyk.deploy.targets.compose import sample_file; print(sample_file(), end="")' > $@

clean:
	rm -rf $(VENV) .typing build dist *.egg-info common/gf/*.so
