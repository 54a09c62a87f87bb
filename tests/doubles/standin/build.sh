#!/usr/bin/env bash
# Builds the real pycuda, and a stand-in NVIDIA driver for it to run on. Usage: build.sh PYTHON FOLDER
# pycuda is slow to build, so it is kept in the user's cache. The driver is quick, and is built each time.
set -euo pipefail
python=$(realpath -s "$1") here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$2" && out=$(realpath "$2")
version=2026.1
toolkit=$(nvcc --dryrun -x cu -c /dev/null 2>&1 | sed -n 's/^#\$ TOP=//p')
tag=$("$python" -c 'import sys, numpy; print(f"{sys.implementation.cache_tag}-numpy{numpy.__version__}")')
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rhopnn-tests/pycuda-$version-$tag

if [ ! -d "$cache" ]; then
  work=$(mktemp -d) && trap 'rm -rf "$work"' EXIT
  mkdir "$work/include"
  # A toolkit from pip has no profiler header, and an empty library is enough to link against.
  echo 'extern "C" { CUresult cuProfilerInitialize(const char*, const char*, int);
    CUresult cuProfilerStart(); CUresult cuProfilerStop(); }
    enum CUoutput_mode { CU_OUT_KEY_VALUE_PAIR, CU_OUT_CSV };' >"$work/include/cudaProfiler.h"
  g++ -shared -Wl,-soname,libcuda.so.1 -xc++ /dev/null -o "$work/libcuda.so"
  "$python" -m pip download --quiet --no-deps --no-build-isolation --no-binary pycuda --dest "$work" "pycuda==$version"
  tar -C "$work" -xf "$work/pycuda-$version.tar.gz"
  # Most of the build is spent parsing Boost.Python again and again, so that is precompiled.
  ln -s boost "$work/pycuda-$version/bpl-subset/bpl_subset/pycudaboost"
  printf '#ifdef BOOST_PYTHON_SOURCE\n#include <boost/python.hpp>\n#endif\n' >"$work/boost.hpp"
  g++ -O0 -g0 -w -fPIC -fwrapv -DNDEBUG -Dboost=pycudaboost -DBOOST_{ALL_NO_LIB,PYTHON_SOURCE}=1 \
    -DBOOST_{THREAD_BUILD_DLL,MULTI_INDEX_DISABLE_SERIALIZATION,THREAD_DONT_USE_CHRONO}=1 \
    -I"$work/pycuda-$version/bpl-subset/bpl_subset" "$work/boost.hpp" \
    -I"$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')"
  cat >"$work/pycuda-$version/siteconf.py" <<CONFIG
CUDA_ENABLE_CURAND = False
CUDA_INC_DIR = ["$toolkit/include", "$work/include"]
CUDADRV_LIB_DIR = ["$work"]
CXXFLAGS = ["-O0", "-g0", "-w", "-include", "$work/boost.hpp"]
LDFLAGS = ["-L$work", "-Wl,--no-as-needed", "-lcuda"]
CONFIG
  "$python" -m pip install --quiet --no-deps --no-build-isolation --target "$work/site" "$work/pycuda-$version"
  "$python" -m pip install --quiet --no-deps --target "$work/site" pytools siphash24
  mkdir -p "$(dirname "$cache")" && mv "$work/site" "$cache"
fi
ln -sfn "$cache" "$out/site"

kernels=$here/../../../runtime/rhopnn_runtime/cuda
cat "$kernels"/*.cu >"$out/kernels.inc"
grep -ohPz '__global__ void (__launch_bounds__\(.*?\)\s*)?\K\w+' "$out/kernels.inc" |
  xargs -0 printf 'KERNEL(%s),\n' >"$out/kernel_list.inc"
# Every other function that pycuda links to answers "not supported".
nm -D --undefined-only "$cache"/pycuda/_driver*.so |
  awk '$2 ~ /^cu[A-Z]/ { print "__attribute__((weak)) int " $2 "() { return 801; }" }' |
  gcc -fPIC -c -xc - -o "$out/unsupported.o"
g++ -std=c++20 -O2 -shared -fPIC -pthread -Wl,-soname,libcuda.so.1 -I"$out" -isystem "$toolkit/include" \
  "$here/driver.cpp" "$out/unsupported.o" -o "$out/libcuda.so.1"
