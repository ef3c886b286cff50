# Each target makes the virtual environment and installs what it needs. Only Python 3.11+ and a C compiler are assumed.
PYTHON ?= python3
VENV ?= .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)
PIP := $(VENV)/bin/python -m pip install --quiet

.PHONY: install demo test bench lint clean

$(VENV)/.tools:
	$(PYTHON) -m venv $(VENV)
	$(PIP) "meson-python>=0.16" ninja "Cython>=3.0.11" numpy scipy threadpoolctl
	touch $@

# An editable install: it rebuilds what has changed when kronfast is imported.
$(VENV)/.extra-%: $(VENV)/.tools pyproject.toml
	$(PIP) --no-build-isolation --editable ".[$*]"
	touch $@

$(VENV)/.linters: $(VENV)/.tools
	$(PIP) ruff cython-lint mypy
	touch $@

install: $(VENV)/.extra-plot

demo: install
	$(VENV)/bin/python examples/terrain.py

test: $(VENV)/.extra-test
	$(VENV)/bin/python -m pytest $(ARGS)

bench: $(VENV)/.extra-bench
	$(VENV)/bin/python -m pytest benchmarks --benchmark-columns=min,median,rounds $(ARGS)

lint: $(VENV)/.linters
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/cython-lint $$(find kronfast tests examples -name '*.pyx' -o -name '*.pxd')
	$(VENV)/bin/mypy

clean:
	rm -rf build dist site $(VENV) $(VENV)-*
