"""Hyperspectral pansharpening by rho-PNN. docs/python.md describes this API.

Names are imported on first use, so that `rhopnn --help` starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rhopnn.version import VERSION as __version__

if TYPE_CHECKING:
    from rhopnn.batching import batch as batch
    from rhopnn.benchmarking import bench as bench
    from rhopnn.degrading import degrade as degrade
    from rhopnn.demonstration import demo as demo
    from rhopnn.describing import info as info
    from rhopnn.diagnosis import doctor as doctor
    from rhopnn.evaluation import Evaluation as Evaluation
    from rhopnn.evaluation import evaluate as evaluate
    from rhopnn.exporting import export_engine as export_engine
    from rhopnn.exporting import export_onnx as export_onnx
    from rhopnn.result import Result as Result
    from rhopnn.sharpening import apply as apply
    from rhopnn.sharpening import sharpen as sharpen
    from rhopnn.sharpening import tune as tune
    from rhopnn_runtime.bundle import Bundle as Bundle
    from rhopnn_runtime.errors import InputError as InputError
    from rhopnn_runtime.errors import RhopnnError as RhopnnError
    from rhopnn_runtime.errors import RhopnnWarning as RhopnnWarning

_MODULES = {
    "rhopnn.batching": ["batch"],
    "rhopnn.benchmarking": ["bench"],
    "rhopnn.degrading": ["degrade"],
    "rhopnn.demonstration": ["demo"],
    "rhopnn.describing": ["info"],
    "rhopnn.diagnosis": ["doctor"],
    "rhopnn.evaluation": ["Evaluation", "evaluate"],
    "rhopnn.exporting": ["export_engine", "export_onnx"],
    "rhopnn.result": ["Result"],
    "rhopnn.sharpening": ["apply", "sharpen", "tune"],
    "rhopnn_runtime.bundle": ["Bundle"],
    "rhopnn_runtime.errors": ["InputError", "RhopnnError", "RhopnnWarning"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__"]
__all__ += sorted(_HOMES)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'rhopnn' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
