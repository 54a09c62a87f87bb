#!/bin/sh
# Makes /opt/venv with the pinned packages. Usage: dependencies.sh REQUIREMENTS [VENV_OPTION]
set -eu
apt-get update
apt-get install -y --no-install-recommends g++
python3 -c 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null ||
  apt-get install -y --no-install-recommends python3-dev python3-venv

# pycuda reads this. rhopnn draws no random numbers on the GPU, so the image needs no cuRAND.
echo 'CUDA_ENABLE_CURAND = False' >/etc/aksetup-defaults.py
python3 -m venv ${2:+"$2"} /opt/venv
# Ubuntu 22.04's pip would build pycuda against the system's NumPy, and cannot build rhopnn.
/opt/venv/bin/pip install --no-cache-dir --no-compile pip==25.2
/opt/venv/bin/pip install --no-cache-dir --no-compile --no-deps --ignore-installed --requirement "$1"

# The packages' own tests are a sixth of their size. NumPy 2.2 imports from one such folder.
find /opt/venv/lib -type d \( -name tests -o -path '*/onnx/backend/test' \) ! -path '*/numpy/_core/tests' -prune -exec rm -r {} +
find /opt/venv/lib -path '*/pycuda/*.so' -exec strip {} +
/opt/venv/bin/python -m compileall -qq -j0 /opt/venv/lib || true
