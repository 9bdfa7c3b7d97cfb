PYTHON ?= python3
NEWER_PYTHON ?= $(PYTHON)
VENV ?= .venv
BIN := $(VENV)/bin
# The notebooks need the environment's programs on the path.
PYTEST := PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
MARKS ?= not slow

.PHONY: demo test test-slow lint docs examples wheel colab benchmarks

demo: $(VENV)/.base
	$(BIN)/jpos run configs/double_well.toml

test: $(VENV)/.test
	$(PYTEST) -m "$(MARKS)" $(ARGS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

examples: $(VENV)/.dev
	$(PYTEST) --dist load tests/notebooks.py tests/test_docs.py

wheel: $(VENV)/.dev
	bash .ci/check-install $(BIN)/python

# Colab's Python is 3.12 or later.
colab:
	bash .ci/check-colab $(NEWER_PYTHON)

benchmarks: $(VENV)/.bench
	for name in trusted cold speed startup gain fields events maps rare mean_fields correlations gradients \
		greeks robustness population ablation coverage consistency amplification devices paper pictures; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.bench $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
