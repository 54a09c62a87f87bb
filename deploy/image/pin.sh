#!/bin/sh
# Writes the images' pinned requirements anew, from pyproject.toml. It needs uv.
set -eu
cd "$(dirname "$0")/../.."
pin() {
  name=$1 && shift
  uv pip compile --quiet --no-header --no-annotate --upgrade --output-file "deploy/image/$name.txt" "$@"
}
x86="--python-version 3.11 --python-platform x86_64-manylinux_2_28"
extras="--extra report --extra cluster --extra stac"
# shellcheck disable=SC2086
{
  pin cpu pyproject.toml $x86 $extras --extra cpu
  # TensorRT comes with the base images. The extra `jetson` names pycuda without it.
  pin runtime pyproject.toml $x86 $extras --extra jetson --no-emit-package onnxruntime
  pin jetson pyproject.toml --python-version 3.10 --python-platform aarch64-manylinux_2_35 --extra jetson
  pin edge runtime/pyproject.toml $x86 --constraint deploy/image/cpu.txt
  # What torch needs, but for its CUDA libraries, which it pins itself.
  printf 'sympy\nnetworkx\nfsspec\n' | pin train - $x86 --constraint deploy/image/cpu.txt
}
