"""Imports point one way, and only rhopnn_train imports torch."""

import ast
import subprocess
import sys

import pytest

from samples import ROOT

MAY_IMPORT = {
    "runtime/rhopnn_runtime": {"rhopnn_runtime"},
    "export/rhopnn_export": {"rhopnn_runtime", "rhopnn_export"},
    "train/rhopnn_train": {"rhopnn_runtime", "rhopnn_train", "torch"},
    "rhopnn": {"rhopnn_runtime", "rhopnn_export", "rhopnn_train", "rhopnn"},
}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    imported = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    assert imported & set().union(*MAY_IMPORT.values()) == MAY_IMPORT[package]


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import rhopnn.cli", "numpy"),
        ("import rhopnn_train.schedule", "torch"),
        ("from rhopnn import *", "torch"),
    ],
)
def test_heavy_packages_load_only_when_needed(program, unwanted):
    check = f"{program}\nimport sys\nprint({unwanted!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "False\n"
