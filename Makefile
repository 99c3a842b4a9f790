# Each target builds the environment that it needs. For a GPU: make device EXTRAS=cuda
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
comma := ,

.PHONY: demo test test-slow test-exhaustive test-oldest test-newest census lint docs examples device bench

demo: $(VENV)/.has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow and not exhaustive"

test-slow: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.has-dev
	$(BIN)/python -m pytest -q -n 2 -m exhaustive

# The quick tests, with each declared dependency at its floor.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	grep -v '^ *#' pyproject.toml | grep -oE '"[a-z0-9]+>=[0-9.]+"' | tr -d '"' | sed 's/>=/==/' > $(VENV)-oldest/floors.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/floors.txt --editable '.[dev]'
	$(VENV)-oldest/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow and not exhaustive"

# The quick tests, and the slow ones that most depend on JAX's version, with the newest release of
# every dependency. The Python is the one given, as in `make test-newest PYTHON=python3.14`, or else
# the newest that can be had. The environment is made anew each time, so that it cannot grow old.
NEWEST_PYTHON = $(if $(filter file,$(origin PYTHON)),$$(.ci/newest-python '$(abspath $(VENV))-newest-python'),$(PYTHON))
test-newest:
	python=$(NEWEST_PYTHON) && "$$python" -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -c 'import sys; sys.version_info >= (3, 12) or sys.exit("The newest JAX needs Python 3.12 or later, and this is " + sys.version)'
	$(VENV)-newest/bin/python -m pip install --quiet --editable '.[dev]'
	$(VENV)-newest/bin/python -c 'import jax, sys; print("Testing with jax", jax.__version__, "on Python", sys.version)'
	$(VENV)-newest/bin/python -m pytest -q -n 2 --dist loadfile -m "(not slow and not exhaustive) or newest"

# CUDA's compiler must match jax, and would make every other use of jax look for a GPU.
census: $(VENV)-census/.has-cuda
	$(VENV)-census/bin/python benchmarks/census.py $(WORK)

$(VENV)-census/.has-cuda: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable .
	version=$$($(@D)/bin/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(@D)/bin/python -m pip install --quiet jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version 'nvidia-cuda-nvcc==13.*'
	touch '$@'

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --strict

examples: $(VENV)/.has-cli$(comma)plot
	for name in chargers keep_alive link published_table reserved schedule; do $(BIN)/python examples/$$name.py || exit; done

device: $(VENV)/.has-bench$(if $(EXTRAS),$(comma)$(EXTRAS))
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/speed.py

bench: device
	$(BIN)/python benchmarks/calibrate.py
	$(BIN)/python benchmarks/programs.py
	$(BIN)/python benchmarks/host.py
	$(BIN)/python benchmarks/race.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/planning.py
	$(BIN)/python benchmarks/staffing.py
	$(BIN)/python benchmarks/fitting.py
	$(BIN)/python benchmarks/reading.py
	$(BIN)/python benchmarks/pools.py
	$(BIN)/python benchmarks/periodic.py
	$(BIN)/python benchmarks/overdispersion.py
	$(BIN)/python benchmarks/counts.py
	$(BIN)/python benchmarks/records.py
	$(BIN)/python benchmarks/tricks.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch '$@'
