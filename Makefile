PYTHON ?= python3
VENV ?= .venv
NAME ?= kernel
TARGETS ?= frames proofs segments records tables kernel
# Many tests wait for daemons, so this may well be more than the cores.
WORKERS ?= 5
BIN := $(VENV)/bin
# Format 1.
RELEASED := 9ddd7cec5019ab6534c264d69b5ac13d2dada695
PACKAGES := cli client collector common deploy lab node
BUILD_INPUTS := pyproject.toml setup.py $(shell find common/gf -name '*.[ch]')
SOURCE := pyproject.toml setup.py README.md \
	$(shell find api $(PACKAGES) -type f ! -name '*.pyc' ! -name '*.so')
RESOLUTION_newest := highest
RESOLUTION_lowest := lowest-direct
# Between them, these use every dependency.
FAST_TESTS := -m 'not slow' \
	tests/deploy tests/common/tables tests/collector/export \
	tests/common/codes/test_segments.py tests/common/net \
	tests/stored/test_stored_mesh.py::test_its_disks_and_archive_are_read \
	tests/live/test_cluster.py::test_up_status_and_down \
	tests/live/test_transport.py::test_an_unknown_key_gets_nothing \
	tests/live/test_following.py::test_an_odd_id_stays_text_in_metrics_and_on_the_terminal \
	tests/live/test_mqtt.py::test_no_property_keeps_a_payload_from_being_stored \
	tests/live/test_mqtt.py::test_an_authority_made_as_mosquittos_manual_shows_is_trusted \
	tests/live/test_republishing.py::test_readings_that_are_too_large_are_skipped \
	tests/collector/dashboard/test_api.py::test_it_reports_the_mesh_its_readings_and_what_a_fresh_collection_finds \
	tests/collector/dashboard/test_api.py::test_a_token_guards_every_route \
	tests/containers/test_compose.py::test_the_committed_file_is_what_the_generator_writes \
	tests/containers/test_pi.py::test_ansible_accepts_the_playbook \
	tests/lab/experiments/test_experiments.py::test_a_sweep_gives_the_same_tidy_rows_on_processes_and_on_dask \
	tests/lab/reproduce/test_reproduce.py::test_the_figures_come_from_the_seed_and_nothing_else

.PHONY: demo test test-fast test-newest test-lowest test-long test-arm bench tables fuzz lint format install clean

demo: $(VENV)/.has-anyk
	$(BIN)/anyk demo

test: $(VENV)/.has-test
	$(BIN)/pytest --numprocesses=$(WORKERS) --dist=loadgroup $(ARGS)

test-fast: $(VENV)/.has-test
	$(BIN)/pytest $(FAST_TESTS) $(ARGS)

test-newest test-lowest: test-%: $(VENV)/%/bin/anyk
	$(<D)/python --version
	$< demo
	$(<D)/pytest -q -p no:cacheprovider $(FAST_TESTS) $(ARGS)

test-long: $(VENV)/.has-test
	$(BIN)/pytest -m long $(ARGS)

test-arm: $(VENV)/.has-test
	$(BIN)/pytest tests/arm/mixed_mesh.py $(ARGS)

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.$(NAME) $(ARGS)

tables: $(VENV)/.has-bench $(VENV)/released/bin/anyk
	$(BIN)/python -m bench.tables $(or $(DATA),$(error give DATA=FOLDER)) $(VENV)/released $(ARGS)

fuzz: $(VENV)/.has-fuzz
	for target in $(TARGETS); do $(BIN)/python -m bench.fuzz $$target $(ARGS) || failed=1; done; \
		[ -z "$$failed" ]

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

# These two build from a copy of the source, so that a build here never meets another.
$(VENV)/newest/bin/anyk $(VENV)/lowest/bin/anyk: $(VENV)/%/bin/anyk: $(SOURCE) | $(VENV)/%/bin/python $(BIN)/uv
	@rm -rf $(VENV)/$*/source && mkdir $(VENV)/$*/source
	@cp --parents $(SOURCE) $(VENV)/$*/source
	$(BIN)/uv pip install --quiet --python $(@D)/python --reinstall-package anyk \
		--resolution $(RESOLUTION_$*) --upgrade '$(VENV)/$*/source[test]'

$(VENV)/newest/bin/python: | $(BIN)/python
	python=$$(.ci/newest-python $(VENV)/conda) && $$python -m venv --without-pip $(VENV)/newest

$(VENV)/lowest/bin/python: | $(BIN)/python
	$(BIN)/python -m venv --without-pip $(VENV)/lowest

$(VENV)/released/bin/anyk: | $(BIN)/python
	$(BIN)/python -m venv $(VENV)/released
	mkdir -p $(VENV)/released/source
	git archive $(RELEASED) | tar -x -C $(VENV)/released/source
	$(@D)/pip install --quiet $(VENV)/released/source

$(BIN)/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv

.typing: Makefile $(wildcard api/*.py)
	@rm -rf $@ && mkdir -p $@/anyk
	@for path in $(PACKAGES) $(wildcard api/*.py); do ln -s ../../$$path $@/anyk/; done

docker-compose.yml: deploy/targets/compose.py | $(VENV)/.has-anyk
	$(BIN)/python -c 'from anyk.deploy.targets.compose import sample_file; print(sample_file(), end="")' > $@

clean:
	rm -rf $(VENV) .typing build dist *.egg-info common/gf/*.so
