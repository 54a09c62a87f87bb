#!/usr/bin/env bash
# Builds a wheel for 64-bit Windows, with the CPU kernels, on Linux. It needs MinGW-w64's g++.
# Usage: build_windows_wheel.sh PYTHON FOLDER
set -euo pipefail
python=$(realpath -s "$1") source=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$2" && out=$(realpath "$2")
work=$(mktemp -d) && trap 'rm -rf "$work"' EXIT
cp -r "$source"/{rhopnn,runtime,scenes,export,train,pyproject.toml,README.md,LICENSE} "$work"
native=$work/runtime/rhopnn_runtime/native

# The flags are those of setup.py. The kernels are loaded by ctypes, so they need no Python to build.
# GCC cannot align Windows's stack for AVX, so its aligned moves are assembled as unaligned ones.
# Its thread-local objects hang a process as it exits, so each call gets scratch memory of its own.
build() {
  x86_64-w64-mingw32-g++-win32 -std=c++17 -O3 -s -ffp-contract=fast -fno-math-errno -fno-trapping-math \
    -Dthread_local= -Wa,-muse-unaligned-vector-move -fopenmp-simd -shared -static "${@:2}" "$native"/*.cpp -o "$native/_$1.pyd"
}
build baseline &
build avx2 -mavx2 -mfma
wait $!

"$python" -m pip wheel --quiet --no-deps --wheel-dir "$out" \
  --config-settings=--build-option=--plat-name=win_amd64 "$work"
