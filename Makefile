PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo bench test test-asan test-install lint

demo: $(READY)
	$(BIN)/rhopnn demo --overwrite

bench: $(READY)
	$(BIN)/pip install --quiet tensorly==0.10.0
	$(BIN)/python benchmarks/scenes.py build/scenes
	$(BIN)/python benchmarks/quality.py build/scenes accuracy rare
	$(BIN)/python benchmarks/speed.py build/scenes/fields1200.mat

test: $(READY)
	$(BIN)/pytest -n 2 -m "not install" $(ARGS)

# The native code under AddressSanitizer, which Python must load before anything else.
test-asan: $(READY)
	scripts/build_sanitized.sh build/asan
	RHOPNN_TEST_NATIVE=$(CURDIR)/build/asan ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	$(BIN)/pytest -n 2 tests/runtime/native $(ARGS)

test-install: $(READY)
	$(BIN)/pytest -n 2 -m install $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

$(READY): pyproject.toml setup.py $(wildcard runtime/rhopnn_runtime/native/*pp)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0 --editable ".[cpu,train,report,cluster,dev]"
	touch $@
