PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-install lint

demo: $(READY)
	$(BIN)/rhopnn demo --overwrite

test: $(READY)
	$(BIN)/pytest -n 2 -m "not install" $(ARGS)

test-install: $(READY)
	$(BIN)/pytest -n 2 -m install $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/hadolint Dockerfile

$(READY): pyproject.toml setup.py $(wildcard runtime/rhopnn_runtime/native/*pp)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 --editable ".[cpu,train,report,cluster,dev]"
	touch $@
