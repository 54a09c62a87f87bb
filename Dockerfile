# docker build --target runtime -t rhopnn .     Targets: runtime, train, jetson, cpu, cpu-train, edge.
# Build the jetson target on the Jetson, or for linux/arm64. See docs/deployment.md.
ARG RUNTIME_BASE=nvcr.io/nvidia/tensorrt:26.03-py3
ARG JETSON_BASE=nvcr.io/nvidia/l4t-jetpack:r36.4.0
ARG CPU_BASE=python:3.11-slim-bookworm
# Only these two need nvcc, so the bases above may be slimmer ones with the same Python.
ARG BUILD_BASE_RUNTIME=${RUNTIME_BASE}
ARG BUILD_BASE_JETSON=${JETSON_BASE}

# Each family has a stage that builds the pinned dependencies, and one that builds rhopnn, so that an
# edit rebuilds only the second. The images copy both, and get no compiler. Nothing may import
# TensorRT here: its driver libraries are mounted only when a container runs.

FROM ${CPU_BASE} AS dependencies-cpu
COPY deploy/image/dependencies.sh deploy/image/cpu.txt /build/
RUN /build/dependencies.sh /build/cpu.txt

FROM dependencies-cpu AS build-cpu
COPY . /source
RUN /source/deploy/image/rhopnn.sh

FROM ${CPU_BASE} AS cpu-base
COPY deploy/image/system.sh /usr/local/sbin/rhopnn-system
RUN /usr/local/sbin/rhopnn-system && useradd --create-home --uid 10001 rhopnn
COPY --from=dependencies-cpu /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
WORKDIR /data
HEALTHCHECK --interval=30m --timeout=5m CMD ["rhopnn", "doctor", "--quiet"]
ENTRYPOINT ["rhopnn"]

FROM cpu-base AS cpu
COPY --from=build-cpu /opt/rhopnn /opt/venv
USER 10001

FROM cpu-base AS cpu-train
# PyPI's own torch would bring gigabytes of CUDA libraries.
ARG TORCH=torch==2.13.0
ARG TORCH_SOURCE=--index-url=https://download.pytorch.org/whl/cpu
COPY deploy/image/train.txt /opt/venv/
RUN pip install --no-cache-dir --no-deps --requirement /opt/venv/train.txt \
 && pip install --no-cache-dir --no-deps "${TORCH_SOURCE}" "${TORCH}"
COPY --from=build-cpu /opt/rhopnn /opt/venv
USER 10001

FROM ${CPU_BASE} AS build-edge
COPY deploy/image/dependencies.sh deploy/image/edge.txt /build/
RUN /build/dependencies.sh /build/edge.txt
COPY runtime /source
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps /source \
 && /opt/venv/bin/python -c "from rhopnn_runtime import native; native.library()" \
 && /opt/venv/bin/pip uninstall --yes pip setuptools

# Only the runtime, which streams from a stream file on a CPU.
FROM ${CPU_BASE} AS edge
COPY deploy/image/system.sh /usr/local/sbin/rhopnn-system
RUN /usr/local/sbin/rhopnn-system && useradd --create-home --uid 10001 rhopnn
COPY --from=build-edge /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
WORKDIR /data
ENTRYPOINT ["rhopnn-stream"]
USER 10001

FROM ${BUILD_BASE_JETSON} AS dependencies-jetson
ENV PATH=/usr/local/cuda/bin:$PATH
COPY deploy/image/dependencies.sh deploy/image/jetson.txt /build/
RUN /build/dependencies.sh /build/jetson.txt --system-site-packages

FROM dependencies-jetson AS build-jetson
COPY . /source
RUN /source/deploy/image/rhopnn.sh --cuda

# Run this one with --runtime nvidia. The host needs the package nvidia-l4t-dla-compiler, whose
# library TensorRT loads on import. RENDER_GID must be the number of the host's group "render".
FROM ${JETSON_BASE} AS jetson
ARG RENDER_GID=104
COPY deploy/image/system.sh /usr/local/sbin/rhopnn-system
RUN /usr/local/sbin/rhopnn-system \
 && groupadd --force render \
 && groupmod --non-unique --gid "${RENDER_GID}" render \
 && useradd --create-home --uid 10001 --groups video,render rhopnn
COPY --from=dependencies-jetson /opt/venv /opt/venv
COPY --from=build-jetson /opt/rhopnn /opt/venv
ENV PATH=/opt/venv/bin:$PATH
WORKDIR /data
HEALTHCHECK --interval=1h --timeout=30m CMD ["rhopnn-entrypoint", "doctor", "--device", "cuda", "--quiet"]
ENTRYPOINT ["rhopnn-entrypoint"]
USER 10001

FROM ${BUILD_BASE_RUNTIME} AS dependencies-runtime
ENV PATH=/usr/local/cuda/bin:$PATH
COPY deploy/image/dependencies.sh deploy/image/runtime.txt /build/
RUN /build/dependencies.sh /build/runtime.txt --system-site-packages

FROM dependencies-runtime AS build-runtime
COPY . /source
RUN /source/deploy/image/rhopnn.sh --cuda

FROM ${RUNTIME_BASE} AS runtime-base
COPY deploy/image/system.sh /usr/local/sbin/rhopnn-system
RUN /usr/local/sbin/rhopnn-system && useradd --create-home --uid 10001 rhopnn
COPY --from=dependencies-runtime /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
WORKDIR /data
HEALTHCHECK --interval=1h --timeout=30m CMD ["rhopnn-entrypoint", "doctor", "--device", "cuda", "--quiet"]
ENTRYPOINT ["rhopnn-entrypoint"]

FROM runtime-base AS train
ARG TORCH=torch==2.13.0
COPY deploy/image/train.txt /opt/venv/
RUN pip install --no-cache-dir --requirement /opt/venv/train.txt "${TORCH}"
COPY --from=build-runtime /opt/rhopnn /opt/venv
USER 10001

FROM runtime-base AS runtime
COPY --from=build-runtime /opt/rhopnn /opt/venv
USER 10001
