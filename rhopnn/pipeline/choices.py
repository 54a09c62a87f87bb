"""The words that options accept, the default first. `--help` needs them, so this imports little."""

import os

PathLike = str | os.PathLike[str]

METHODS = ("rho-pnn", "exp", "glp-fs", "local-gain")
BACKENDS = ("auto", "tensorrt", "onnxruntime", "torch", "fft")
PRECISIONS = ("auto", "float32", "float16", "bfloat16")
BUNDLE_PRECISIONS = ("float32", "float16")
DTYPES = (
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float32",
    "float64",
)
