#!/usr/bin/env bash
# Builds the CPU kernels with AddressSanitizer into the folder $1, for `make test-asan`.
set -euo pipefail
mkdir -p "$1"
build() {
  g++ -std=c++17 -O1 -g1 -fsanitize=address -fopenmp -shared -fPIC "${@:3}" \
    runtime/rhopnn_runtime/native/*.cpp -o "$1/_$2.so"
}
build "$1" baseline &
baseline=$!
if grep -qw avx2 /proc/cpuinfo; then build "$1" avx2 -mavx2 -mfma; fi
if grep -qw avx512vl /proc/cpuinfo; then build "$1" avx512 -mavx512{f,bw,dq,vl} -mfma; fi
wait "$baseline"
