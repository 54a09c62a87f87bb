PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE
DRIVER := build/standin/libcuda.so.1
SANITIZED := build/asan/_baseline.so
RTX_VERSION := 1.7.1.116
CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/rhopnn-tests
RTX := $(CACHE)/tensorrt-rtx-$(RTX_VERSION)
QGIS := $(CACHE)/qgis-3.44
ORT := $(CACHE)/onnxruntime-cpp
CWL := $(CACHE)/cwl
STANDIN := RHOPNN_TEST_STANDIN=1 LD_LIBRARY_PATH=$(CURDIR)/build/standin PYTHONPATH=$(CURDIR)/build/standin/site

.PHONY: demo bench bench-standin test test-cpu test-standin test-asan test-install \
	test-qgis test-qgis-conda test-rtx test-arm test-wine test-images test-cwl test-cpp \
	qgis-plugin windows-wheel lint

demo: $(READY)
	$(BIN)/rhopnn demo --overwrite

bench: $(READY)
	$(BIN)/pip install --quiet tensorly==0.10.0
	$(BIN)/python benchmarks/scenes.py build/scenes
	$(BIN)/python benchmarks/quality.py build/scenes resampled guides accuracy rare
	$(BIN)/python benchmarks/pipeline.py build/scenes
	$(BIN)/python benchmarks/streaming.py
	$(BIN)/python benchmarks/flying.py build/scenes
	$(BIN)/python benchmarks/uses.py
	$(BIN)/python benchmarks/spectra.py build/scenes
	$(BIN)/python benchmarks/weather.py build/scenes/pines_guided.mat
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/speed.py build/scenes/fields1200.mat

qgis-plugin:
	$(PYTHON) scripts/build_plugin.py dist/rhopnn_qgis.zip

windows-wheel: $(READY)
	scripts/build_windows_wheel.sh $(BIN)/python dist

bench-standin: $(DRIVER)
	$(STANDIN) $(BIN)/python benchmarks/gpu_counts.py
	$(STANDIN) $(BIN)/python benchmarks/gpu_counts.py 3G

test: test-cpu test-standin

test-cpu: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m "not (install or standin or qgis or rtx or arm or wine or image or cwl or cpp)" $(ARGS)

# The GPU code with the real pycuda, on a stand-in for NVIDIA's driver. It needs nvcc.
ifeq ($(shell command -v nvcc)$(CI),)
test-standin:
	@echo "Skipping the GPU code's tests, which need nvcc"
else
test-standin: $(DRIVER)
	$(STANDIN) $(BIN)/pytest -n 2 -m standin tests/scenes/backends tests/runtime/cuda $(ARGS)
endif

$(DRIVER): $(READY) $(wildcard tests/doubles/standin/* runtime/rhopnn_runtime/cuda/*.cu) tests/doubles/shim.hpp
	tests/doubles/standin/build.sh $(BIN)/python $(@D)

# The native code under AddressSanitizer, which Python must load before anything else.
test-asan: $(READY) $(SANITIZED)
	RHOPNN_TEST_NATIVE=$(CURDIR)/build/asan ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	$(BIN)/pytest -n 2 tests/runtime/native $(ARGS)

$(SANITIZED): $(wildcard runtime/rhopnn_runtime/native/*pp)
	scripts/build_sanitized.sh $(@D)

test-install: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m install tests/test_install.py tests/scenes/backends $(ARGS)

# It needs Debian's qgis and python3-qgis.
test-qgis: $(READY)
	$(BIN)/pytest -m qgis tests/plugin $(ARGS)

# The same in conda-forge's QGIS. It needs micromamba.
test-qgis-conda: $(READY) $(QGIS)/ready
	RHOPNN_TEST_QGIS=$(QGIS) $(BIN)/pytest -m qgis tests/plugin $(ARGS)

$(QGIS)/ready:
	micromamba create --quiet --yes --override-channels -c conda-forge -p $(QGIS) qgis=3.44 >/dev/null
	touch $@

# TensorRT-RTX is proprietary, so only these tests have it.
test-rtx: $(READY) $(RTX)
	RHOPNN_TEST_RTX=$(RTX) $(BIN)/pytest -m rtx tests/platforms $(ARGS)

$(RTX): | $(READY)
	$(BIN)/pip install --quiet --no-deps --only-binary=:all: --target $@.new --upgrade \
		tensorrt-rtx-cu13-libs==$(RTX_VERSION) tensorrt-rtx-cu13-bindings==$(RTX_VERSION)
	mv $@.new $@

# It needs Debian's g++-aarch64-linux-gnu, qemu-user and debootstrap.
test-arm: $(READY)
	tests/platforms/build_arm.sh $(BIN)/python build/arm
	RHOPNN_TEST_ARM=$(CURDIR)/build/arm $(BIN)/pytest -n 2 -m arm tests/platforms $(ARGS)

# It needs micromamba, and Debian's wine, wine64 and g++-mingw-w64-x86-64-win32.
test-wine: $(READY)
	tests/platforms/build_wine.sh $(BIN)/python build/wine
	RHOPNN_TEST_WINE=$(CURDIR)/build/wine $(BIN)/pytest -m wine tests/platforms $(ARGS)

# It needs root, nvcc, micromamba, and Debian's buildah and debootstrap.
test-images: $(DRIVER)
	@if unshare --mount true && buildah info >/dev/null; then set -ex; \
		tests/platforms/build_images.sh build/standin; \
		RHOPNN_TEST_IMAGES=1 $(BIN)/pytest -m image tests/platforms $(ARGS); \
	else echo "Skipping the images' tests, since buildah does not run on this machine"; fi

test-cwl: $(READY) $(CWL)/ready
	RHOPNN_TEST_CWL=$(CWL)/bin $(BIN)/pytest -m cwl tests/platforms $(ARGS)

$(CWL)/ready:
	$(PYTHON) -m venv $(CWL)
	$(CWL)/bin/pip install --quiet --no-compile "cwltool==3.*" eoap-validator==0.3.1
	touch $@

# It needs micromamba.
test-cpp: $(READY) $(ORT)/ready
	RHOPNN_TEST_ORT=$(ORT) $(BIN)/pytest -m cpp tests/platforms $(ARGS)

$(ORT)/ready:
	micromamba create --quiet --yes --override-channels -c conda-forge -p $(ORT) "onnxruntime-cpp=*=*cpu" >/dev/null
	touch $@

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

$(READY): pyproject.toml runtime/setup.py $(wildcard runtime/rhopnn_runtime/native/*pp)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile torch==2.13.0 --editable ".[cpu,train,report,cluster,stac,dev]"
	touch $@
