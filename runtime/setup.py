"""Builds the CPU kernels once per instruction set. All else is in pyproject.toml."""

import os
import platform
import sys
from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path(os.path.relpath(Path(__file__).parent / "rhopnn_runtime/native"))
BUILDS = {"baseline": []}
if platform.machine() == "x86_64":
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = ["-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mfma"]
MATHS = ["-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]  # NaN still propagates
# MSVC lacks GCC's vectors, so scripts/build_windows_wheel.sh builds the kernels for Windows.
if sys.platform == "win32":
    BUILDS = {}
OPENMP = ["-fopenmp"] if sys.platform == "linux" else []

setup(
    ext_modules=[
        Extension(
            f"rhopnn_runtime.native._{name}",
            sources=sorted(map(str, SOURCE.glob("*.cpp"))),
            depends=sorted(map(str, SOURCE.glob("*.hpp"))),
            extra_compile_args=["-std=c++17", "-O3", "-g0", *MATHS, *flags, *OPENMP],
            extra_link_args=OPENMP,
            optional=True,  # without a compiler, ONNX Runtime and torch do the work
        )
        for name, flags in BUILDS.items()
    ]
)
