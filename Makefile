PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/ready
PLAYGROUND := $(VENV)/playground

# Nothing is compiled on installing, so each module must be on its first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow pytest lint install installs lock animation

demo: $(READY)
	$(BIN)/python -m experiments.demo

# Side by side, as the linters and the manual use one core.
test: $(READY)
	@$(MAKE) --no-print-directory -j 2 lint pytest docs

pytest: $(READY)
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# The long runs at full size, which CI has no time for.
test-slow: $(PLAYGROUND)
	PYTHONPATH=$(abspath $(PLAYGROUND)) $(BIN)/pytest -q -n 2 --dist loadfile -m slow

# MuJoCo Playground is large and only the slow tests need it, so it has a folder of its own.
$(PLAYGROUND): $(READY)
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --upgrade --target $@ \
		playground==0.2.0 warp-lang==1.20.1 lxml==6.2.1 mediapy==1.2.7
	touch $@

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual's site. A broken link or an unknown name is an error.
docs: $(READY)
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning docs site
	@echo "Open site/index.html"

install: $(READY)

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-compile -r requirements.lock
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation -e .
	touch $@

# As a user installs it: with pip, the newest dependencies and no lock file. It takes many minutes.
PYTHONS ?= python3.11 python3.14
installs:
	$(PYTHON) tests/installs.py $(PYTHONS)

animation: $(READY)
	$(BIN)/python -m experiments.animation

# Needs uv. One file pins every supported Python and platform.
lock:
	uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o requirements.lock
