#!/usr/bin/env bash
# Makes a Windows Python with the lean install's packages, and installs the Windows wheel beside it.
# Usage: build_wine.sh PYTHON FOLDER
# The Python is slow to fetch, so it is kept in the user's cache. The wheel is built each time.
set -euo pipefail
python=$(realpath -s "$1") source=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$2" && out=$(realpath "$2")
# Later releases of safetensors need a function that Wine 8 lacks.
mapfile -t packages < <("$python" -c '
from importlib.metadata import requires
plain = (line for line in requires("rhopnn") if ";" not in line)
print(*plain, "onnxruntime", "colorama", "safetensors==0.4.2", sep="\n")')
mark=$(printf '%s\n' "${packages[@]}" | sha256sum | cut -c1-12)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rhopnn-tests/windows-$mark
for_windows=(--quiet --no-compile --only-binary=:all: --python-version 3.11 --platform win_amd64)

if [ ! -e "$cache/ready" ]; then
  rm -rf "$cache" && mkdir -p "$cache"
  micromamba create --quiet --yes --platform win-64 --override-channels -c conda-forge -p "$cache/python" python=3.11 >/dev/null
  "$python" -m pip install "${for_windows[@]}" --target "$cache/python/Lib/site-packages" "${packages[@]}"
  WINEPREFIX=$cache/prefix WINEDEBUG=-all WINEDLLOVERRIDES="mscoree=;mshtml=" wine winecfg -v win10
  touch "$cache/ready"
fi
ln -sfn "$cache/python" "$out/python" && ln -sfn "$cache/prefix" "$out/prefix"

rm -rf "$out"/{wheel,with_kernels,without_kernels}
"$source/scripts/build_windows_wheel.sh" "$python" "$out/wheel"
"$python" -m pip install "${for_windows[@]}" --no-deps --target "$out/with_kernels" "$out"/wheel/*.whl
cp -r "$out/with_kernels" "$out/without_kernels" && rm "$out"/without_kernels/rhopnn_runtime/native/*.pyd
