# Python 3.12 or later gets PyMC 6, and Python 3.11 gets PyMC 5: `make test PYTHON=python3.12`.
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
VENV := .venv-$(VERSION)
# The peers pin PyMC, so they get an environment of their own.
PEERS := .venv-$(VERSION)-benchmark

# uv installs in seconds what takes pip minutes. It does not read pip's settings, so pip stands by.
install = { $(1)/bin/python -m pip install --quiet uv \
	&& $(1)/bin/uv pip install --quiet --compile-bytecode --python $(1)/bin/python --editable '$(2)'; } \
	|| $(1)/bin/python -m pip install --quiet --editable '$(2)'

.PHONY: demo test test-slow test-stan test-install calibrate lint figures docs benchmark

demo: $(VENV)/installed
	$(VENV)/bin/python examples/earthquakes.py

test: $(VENV)/installed-test
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

test-slow: $(VENV)/installed-test
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m '(extended or slow) and not stan' $(ARGS)

test-stan: $(VENV)/installed-test
	REQUIRE_PYSTAN=1 $(VENV)/bin/python -m pytest -n 2 --dist loadfile -m stan $(ARGS)

test-install: $(VENV)/installed-test
	$(VENV)/bin/python -m pytest -m install $(ARGS)

calibrate: $(VENV)/installed-nutpie
	$(VENV)/bin/python calibration/run.py $(ARGS)

figures: $(VENV)/installed-nutpie
	$(VENV)/bin/python docs/figures.py $(ARGS)
	$(VENV)/bin/python benchmarks/chart.py

docs: $(VENV)/installed-docs
	$(VENV)/bin/mkdocs build

lint: $(VENV)/installed-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache

benchmark: $(PEERS)/installed
	set -e; for name in $(or $(ARGS),hmm wide cases scaling start first_results fitting posterior diagnosis hsmm transitions multi_state populations inar grids volatility stan_gradients stan_volatility); do $(PEERS)/bin/python benchmarks/$$name.py; done

$(VENV)/bin/python $(PEERS)/bin/python:
	$(PYTHON) -m venv $(@:/bin/python=)

$(VENV)/installed: pyproject.toml | $(VENV)/bin/python
	$(call install,$(VENV),.)
	touch $@

$(VENV)/installed-%: pyproject.toml | $(VENV)/bin/python
	$(call install,$(VENV),.[$*])
	touch $@

$(PEERS)/installed: pyproject.toml | $(PEERS)/bin/python
	$(call install,$(PEERS),.[benchmark])
	touch $@
