#!/bin/sh
# The containers' entry point. NVIDIA's own one must run first, where the base image has it, because
# it sets up forward compatibility with an older driver. Its banner goes to stderr, since stdout may
# hold JSON.
nvidia=${NVIDIA_ENTRYPOINT:-/opt/nvidia/nvidia_entrypoint.sh}
[ -x "$nvidia" ] || exec rhopnn "$@"
exec "$nvidia" /bin/sh -c 'exec rhopnn "$@" >&3 3>&-' rhopnn "$@" 3>&1 >&2
