"""The shape of the tree. `make lint` holds the direction of imports, with import-linter."""

import subprocess
import sys

import pytest

from samples import ROOT


@pytest.mark.parametrize(
    "package",
    [
        "rhopnn",
        "train/rhopnn_train",
        "export/rhopnn_export",
        "scenes/rhopnn_scenes",
        "runtime/rhopnn_runtime",
    ],
)
def test_a_package_has_at_most_nine_loose_modules(package):
    assert 0 < len(list((ROOT / package).glob("*.py"))) <= 9


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import rhopnn.cli", "numpy"),
        ("import rhopnn_train.tuning.schedule", "torch"),
        ("from rhopnn import *", "torch"),
    ],
)
def test_heavy_packages_load_only_when_needed(program, unwanted):
    check = f"{program}\nimport sys\nprint({unwanted!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "False\n"
