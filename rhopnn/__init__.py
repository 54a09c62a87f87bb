"""Hyperspectral pansharpening by rho-PNN. docs/python.md describes this API.

Names are imported on first use, so that `rhopnn --help` starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rhopnn_runtime.version import VERSION as __version__

if TYPE_CHECKING:
    from rhopnn.api.apply import apply as apply
    from rhopnn.api.batch import batch as batch
    from rhopnn.api.degrade import degrade as degrade
    from rhopnn.api.demo import demo as demo
    from rhopnn.api.evaluate import evaluate as evaluate
    from rhopnn.api.expand import expand as expand
    from rhopnn.api.export import export_engine as export_engine
    from rhopnn.api.export import export_onnx as export_onnx
    from rhopnn.api.export import export_pipeline as export_pipeline
    from rhopnn.api.export import export_stream as export_stream
    from rhopnn.api.info import info as info
    from rhopnn.api.open import open as open
    from rhopnn.api.session import Session as Session
    from rhopnn.api.sharpen import sharpen as sharpen
    from rhopnn.api.tune import tune as tune
    from rhopnn.api.validate import validate as validate
    from rhopnn.diagnostics.bench import bench as bench
    from rhopnn.diagnostics.doctor import doctor as doctor
    from rhopnn.runs.result import Result as Result
    from rhopnn_runtime.errors import InputError as InputError
    from rhopnn_runtime.errors import RhopnnError as RhopnnError
    from rhopnn_runtime.errors import RhopnnWarning as RhopnnWarning
    from rhopnn_scenes.bundles.bundle import Bundle as Bundle
    from rhopnn_scenes.quality.evaluation import Evaluation as Evaluation

_MODULES = {
    "rhopnn.api.batch": ["batch"],
    "rhopnn.diagnostics.bench": ["bench"],
    "rhopnn.api.degrade": ["degrade"],
    "rhopnn.api.demo": ["demo"],
    "rhopnn.api.info": ["info"],
    "rhopnn.diagnostics.doctor": ["doctor"],
    "rhopnn.api.evaluate": ["evaluate"],
    "rhopnn_scenes.quality.evaluation": ["Evaluation"],
    "rhopnn.api.expand": ["expand"],
    "rhopnn.api.open": ["open"],
    "rhopnn.api.export": ["export_engine", "export_onnx", "export_pipeline", "export_stream"],
    "rhopnn.api.session": ["Session"],
    "rhopnn.runs.result": ["Result"],
    "rhopnn.api.sharpen": ["sharpen"],
    "rhopnn.api.apply": ["apply"],
    "rhopnn.api.validate": ["validate"],
    "rhopnn.api.tune": ["tune"],
    "rhopnn_scenes.bundles.bundle": ["Bundle"],
    "rhopnn_runtime.errors": ["InputError", "RhopnnError", "RhopnnWarning"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__"]
__all__ += sorted(set(_HOMES) - {"open"})  # `import *` must not replace the built-in one


def __dir__() -> list[str]:
    return [*__all__, "open"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'rhopnn' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
