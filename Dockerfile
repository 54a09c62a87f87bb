# docker build --target runtime -t rhopnn .     Targets: runtime, jetson, train, cpu.
# Build the jetson target on the Jetson, or for linux/arm64. See docs/deployment.md.
ARG RUNTIME_BASE=nvcr.io/nvidia/tensorrt:26.03-py3
ARG JETSON_BASE=nvcr.io/nvidia/l4t-jetpack:r36.4.0
ARG CPU_BASE=python:3.11-slim-bookworm

# Each install uses a venv that sees the base image's TensorRT. Nothing may import TensorRT here:
# its driver libraries are mounted only when a container runs.

FROM ${CPU_BASE} AS cpu
RUN --mount=target=/source \
    apt-get update \
 && apt-get install -y --no-install-recommends g++ libexpat1 libgomp1 \
 && cp -r /source /tmp/rhopnn \
 && python3 -m venv /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir "/tmp/rhopnn[cpu,report,cluster]" \
 && apt-get purge -y --auto-remove g++ \
 && rm -rf /tmp/rhopnn /var/lib/apt/lists/* \
 && useradd --create-home --uid 10001 rhopnn
ENV PATH=/opt/venv/bin:$PATH
USER 10001
WORKDIR /data
ENTRYPOINT ["rhopnn"]

# Run this one with --runtime nvidia. The host needs the package nvidia-l4t-dla-compiler, whose
# library TensorRT loads on import. RENDER_GID must be the number of the host's group "render".
FROM ${JETSON_BASE} AS jetson
ARG RENDER_GID=104
ENV PATH=/opt/venv/bin:/usr/local/cuda/bin:$PATH
RUN --mount=target=/source \
    apt-get update \
 && apt-get install -y --no-install-recommends g++ python3-dev python3-venv \
 && cp -r /source /tmp/rhopnn \
 && python3 -m venv --system-site-packages /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir --upgrade pip \
 && /opt/venv/bin/pip install --no-cache-dir "/tmp/rhopnn[jetson]" \
 && install /tmp/rhopnn/scripts/entrypoint.sh /usr/local/bin/rhopnn-entrypoint \
 && rm -rf /tmp/rhopnn /var/lib/apt/lists/* \
 && groupadd --force render \
 && groupmod --non-unique --gid "${RENDER_GID}" render \
 && useradd --create-home --uid 10001 --groups video,render rhopnn
USER 10001
WORKDIR /data
ENTRYPOINT ["rhopnn-entrypoint"]

FROM ${RUNTIME_BASE} AS tensorrt
ENV PATH=/opt/venv/bin:/usr/local/cuda/bin:$PATH
RUN --mount=target=/source \
    apt-get update \
 && apt-get install -y --no-install-recommends g++ python3-dev python3-venv \
 && cp -r /source /tmp/rhopnn \
 && python3 -m venv --system-site-packages /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir "/tmp/rhopnn[gpu,report,cluster]" \
 && install /tmp/rhopnn/scripts/entrypoint.sh /usr/local/bin/rhopnn-entrypoint \
 && rm -rf /tmp/rhopnn /var/lib/apt/lists/* \
 && useradd --create-home --uid 10001 rhopnn
WORKDIR /data
ENTRYPOINT ["rhopnn-entrypoint"]

FROM tensorrt AS train
ARG TORCH=torch==2.13.0
RUN /opt/venv/bin/pip install --no-cache-dir "${TORCH}"
USER 10001

FROM tensorrt AS runtime
USER 10001
