"""Holds the TensorRT double, and so the product, to the real bindings' names and signatures.

The bindings import against empty stand-ins for NVIDIA's libraries, which proves no behaviour.
"""

import enum
import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from doubles import trt

BINDINGS = {"10.3.0": "cu12", "10.16.1.11": "cu13", "11.4.0.106": "cu13"}
DESCRIBE = """
import json, sys, tensorrt_bindings as trt
found = {}
for name in json.load(sys.stdin):
    item = trt
    for part in name.split("."):
        item = getattr(item, part)
    found[name] = int(item) if name.endswith("STRONGLY_TYPED") else item.__doc__
print(json.dumps(found))
"""


def real_bindings(version):
    package = f"tensorrt-{BINDINGS[version]}-bindings=={version}"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", "real", package],
        check=True,
    )
    (binding,) = Path("real").rglob("*.so")
    listed = subprocess.check_output(["nm", "-D", "--undefined-only", binding], text=True)
    symbols = re.findall(r"U (\w*(?:[Ii]nfer|Nv|Onnx|Plugin|Logger)\w*)$", listed, re.M)
    source = "".join(f"long {name}() {{ return 0; }}\n" for name in symbols if "Py" not in name)
    for library in ("nvinfer", "nvinfer_plugin", "nvonnxparser"):
        target = f"real/lib{library}.so.{version.split('.')[0]}"
        subprocess.run(
            ["gcc", "-shared", "-xc", "-", "-o", target], input=source, text=True, check=True
        )
    return os.environ | {"PYTHONPATH": "real", "LD_LIBRARY_PATH": "real"}


def members(double):
    """Each public name, with its function or value."""
    for name, item in vars(double).items():
        if not name.startswith("_") or name == "__version__":
            yield name, item
        if isinstance(item, type):
            inner = item.__members__ if issubclass(item, enum.Enum) else vars(item)
            yield from (
                (f"{name}.{n}", v) for n, v in inner.items() if n[0] != "_" or n == "__init__"
            )


def accepts(documentation, function):
    """Whether an overload takes these positional parameters, by name and type."""
    ours = list(inspect.signature(function).parameters.values())[1:]
    for line in re.findall(rf"{function.__name__}\(self: [\w.]+(.*)\) ->", documentation):
        theirs = re.split(r", (?=\w+: )", line)[1:]
        fits = all(
            text.startswith(f"{p.name}: ")
            and p.annotation.lower().replace("nd", "") in text.lower()
            for p, text in zip(ours, theirs, strict=False)
        )
        if fits and len(ours) <= len(theirs) and all(" = " in text for text in theirs[len(ours) :]):
            return True
    return False


@pytest.mark.install
@pytest.mark.parametrize("version", BINDINGS)
def test_the_double_has_only_what_the_real_bindings_have(version):
    ours = dict(members(trt.module(SimpleNamespace(), version)))
    command, names = [sys.executable, "-c", DESCRIBE], json.dumps(list(ours))
    theirs = json.loads(
        subprocess.check_output(command, input=names, text=True, env=real_bindings(version))
    )
    functions = {name: item for name, item in ours.items() if inspect.isfunction(item)}
    assert len(functions) > 20
    assert {
        name: theirs[name] for name, item in functions.items() if not accepts(theirs[name], item)
    } == {}
    flag = "NetworkDefinitionCreationFlag.STRONGLY_TYPED"
    assert theirs[flag] == ours[flag]
