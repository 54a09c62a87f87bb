#!/bin/sh
# Builds rhopnn into /opt/rhopnn, which an image lays over /opt/venv. --cuda also compiles the CUDA
# kernels, so that the image needs no compiler.
set -eu
/opt/venv/bin/pip install --no-cache-dir --no-deps --prefix /opt/rhopnn /source
install /source/scripts/entrypoint.sh /opt/rhopnn/bin/rhopnn-entrypoint
PYTHONPATH=$(echo /opt/rhopnn/lib/python3*/site-packages)
export PYTHONPATH
# The build of the CPU kernels is optional elsewhere, but here nothing else could run the network.
test -n "$(find "$PYTHONPATH" -name '_baseline*.so')"
if [ "${1:-}" = --cuda ]; then /opt/venv/bin/python -m rhopnn_runtime.cuda.compiling; fi
