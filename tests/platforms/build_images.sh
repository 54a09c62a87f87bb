#!/usr/bin/env bash
# Builds the images with buildah, on stand-in bases that debootstrap makes. buildah keeps the layers.
# Usage: build_images.sh STANDIN_FOLDER
set -euo pipefail
standin=$(realpath "$1") && cd "$(dirname "$0")/../.."
export BUILDAH_ISOLATION=chroot BUILDAH_FORMAT=docker
toolkit=$(realpath "$(nvcc --dryrun -x cu -c /dev/null 2>&1 | sed -n 's/^#\$ TOP=//p')")

if ! buildah inspect --type image rhopnn-test-base >/dev/null 2>&1; then
  root=$(mktemp -d) && trap 'rm -rf "$root"' EXIT && chmod 755 "$root"
  debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm "$root" >/dev/null
  rm -f "$root"/var/cache/apt/archives/*.deb
  # In place of NVIDIA's base: a library to link against, and a header that pycuda wants. It is
  # built without optimisation, which is several times quicker.
  install -D "$standin/libcuda.so.1" "$root/usr/lib/libcuda.so"
  mkdir -p "$root/usr/local/include" "$root/usr/local/cuda"
  echo 'extern "C" { CUresult cuProfilerInitialize(const char*, const char*, int);
    CUresult cuProfilerStart(); CUresult cuProfilerStop(); }
    enum CUoutput_mode { CU_OUT_KEY_VALUE_PAIR, CU_OUT_CSV };' >"$root/usr/local/include/cudaProfiler.h"
  echo 'CXXFLAGS = ["-O0", "-g0", "-w"]' >"$root/root/.aksetup-defaults.py"
  container=$(buildah from scratch)
  buildah add --quiet "$container" "$root" /
  buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
  buildah commit --quiet --rm "$container" rhopnn-test-base
fi

# JetPack 6 has Python 3.10.
if ! buildah inspect --type image rhopnn-test-base-3.10 >/dev/null 2>&1; then
  container=$(buildah from --pull-never rhopnn-test-base) && python=$(buildah mount "$container")/opt/python
  micromamba create --quiet --yes --always-copy --override-channels -c conda-forge \
    -p "$python" --relocate-prefix /opt/python python=3.10 >/dev/null
  rm -f "$python/compiler_compat/ld"  # that linker does not find the system's libraries
  buildah config --env PATH=/opt/python/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$container"  # as a system's own pip has it
  buildah commit --quiet --rm "$container" rhopnn-test-base-3.10
fi

# The toolkit is there only while an image is built, which shows that the image runs without it.
options=(--quiet --layers --pull-never --volume "$toolkit:/usr/local/cuda:ro")
options+=(--build-arg CPU_BASE=rhopnn-test-base --build-arg RUNTIME_BASE=rhopnn-test-base)
options+=(--build-arg JETSON_BASE=rhopnn-test-base-3.10)
if [ -n "${PIP_CERT:-}" ]; then options+=(--volume "$PIP_CERT:/etc/ssl/certs/ca-certificates.crt:ro"); fi
if [ -d "${PIP_FIND_LINKS:-}" ]; then
  options+=(--volume "$PIP_FIND_LINKS:/wheels:ro" --build-arg TORCH_SOURCE=--find-links=/wheels)
fi
build() { for target; do buildah build "${options[@]}" --target "$target" --tag "rhopnn-test-$target" .; done; }
build cpu cpu-train runtime &
build jetson edge
wait $!
