#!/usr/bin/env bash
# Makes an arm64 Python with the lean runtime's packages, and cross-compiles the native code for it.
# Usage: build_arm.sh PYTHON FOLDER
# The Python is slow to fetch, so it is kept in the user's cache. The native code is built each time.
set -euo pipefail
python=$(realpath -s "$1") source=$(cd "$(dirname "$0")/../.." && pwd)
mkdir -p "$2" && out=$(realpath "$2")
mapfile -t packages < <("$python" -c '
from importlib.metadata import requires
print(*(line for line in requires("rhopnn") if ";" not in line), "onnxruntime", sep="\n")')
mark=$(printf '%s\n' "${packages[@]}" | sha256sum | cut -c1-12)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rhopnn-tests/arm64-bookworm-$mark

if [ ! -d "$cache" ]; then
  work=$cache.new && rm -rf "$work" && mkdir -p "$work/root"
  # Only the downloads are wanted. They are unpacked, and none of their scripts runs.
  debootstrap --download-only --arch=arm64 --variant=minbase \
    --include=python3,libgomp1,libstdc++6,libexpat1 bookworm "$work/packages" >/dev/null
  for package in "$work"/packages/var/cache/apt/archives/*.deb; do dpkg-deb -x "$package" "$work/root"; done
  rm -rf "$work/packages"
  # qemu would follow an absolute link out of the root folder.
  find "$work/root" -type l -lname '/*' -print0 | while IFS= read -r -d '' link; do
    ln -sfnr "$work/root$(readlink "$link")" "$link"
  done
  platforms=(--platform=manylinux2014_aarch64)
  for glibc in {17..35}; do platforms+=("--platform=manylinux_2_${glibc}_aarch64"); done
  "$python" -m pip install --quiet --no-compile --only-binary=:all: --python-version 3.11 \
    "${platforms[@]}" --target "$work/site" "${packages[@]}"
  # Compiled code is the same for every CPU, and compiling it under qemu is slow.
  "$python" -m compileall -qq -j2 "$work/site" "$work/root/usr/lib/python3.11" || true
  mv "$work" "$cache"
fi
ln -sfn "$cache/root" "$out/root" && ln -sfn "$cache/site" "$out/site"

# qemu shows the host's cores, and ONNX Runtime crashes on what an x86 says of itself.
mkdir -p "$cache/root/proc"
for ((core = 0; core < $(getconf _NPROCESSORS_CONF); core++)); do
  printf 'processor\t: %d\nFeatures\t: fp asimd\nCPU implementer\t: 0x41\n' "$core"
  printf 'CPU architecture: 8\nCPU variant\t: 0x3\nCPU part\t: 0xd0c\nCPU revision\t: 1\n\n'
done >"$cache/root/proc/cpuinfo"

rm -rf "$out/code" && mkdir "$out/code"
cp -r "$source"/{rhopnn,runtime/rhopnn_runtime,scenes/rhopnn_scenes,export/rhopnn_export} "$out/code"
native=$out/code/rhopnn_runtime/native && rm -f "$native"/*.so
# The flags are those of setup.py. NEON is part of every arm64.
aarch64-linux-gnu-g++ -std=c++17 -O3 -g0 -Wall -Werror -ffp-contract=fast -fno-math-errno -fno-trapping-math \
  -fopenmp -shared -fPIC "$native"/*.cpp -o "$native/_baseline.so"
