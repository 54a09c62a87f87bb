"""Names the options that a run was given, but that cannot change its result."""

from collections.abc import Iterator
from dataclasses import fields

from rhopnn.runs.request import Request
from rhopnn_runtime.errors import warn
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import SCENE_SETTINGS, Settings

_SHAPE_THE_RESULT = ("preset", "gamma", "components", *SCENE_SETTINGS)
_TUNING = [item.name for item in fields(Settings) if item.name not in _SHAPE_THE_RESULT]


def warn_of_idle_options(
    request: Request, method: Method, settings: Settings, scene: Scene, applies: bool
) -> None:
    """`applies` says whether the run has a bundle."""
    given = set(request.given_settings())
    given |= {name for name in ("precision", "bundle_precision") if request.given(name)}
    given |= {"networks"} if request.networks is not None else set()
    given |= {name for name in ("no_tune", "strict_bound", "align_to") if request.given(name)}
    for names, reason in _idle(request, method, settings, scene, applies):
        if idle := [name for name in names if name in given]:
            spelled = (
                f"--{n.replace('_', '-')}" if request.given(n) is not None else n for n in idle
            )
            warn(f"{', '.join(spelled)}: has no effect, because {reason}")


def _idle(
    request: Request, method: Method, settings: Settings, scene: Scene, applies: bool
) -> Iterator[tuple[list[str], str]]:
    if method.training is None:
        names = [*_TUNING, "preset", "precision", "no_tune", "networks"]
        unbounded = [] if method.bound else ["gamma", "components"]
        yield names + unbounded, f"--method {request.method} does not use it"
    elif applies or request.no_tune:
        yield _TUNING, "this run does not tune"
        if method.bound is None:
            yield ["gamma"], "a bundle of the paper preset is applied without the spectral bound"
    if method.training and not method.mixes_components:
        yield ["networks"], "each band has its own network when there are no components"
    if method.bound is None:
        yield ["strict_bound"], "this method is not held to the spectral bound"
    if settings.register == "off":
        yield ["align_to"], "--register off moves neither image"
    if not request.save_bundle:
        yield ["bundle_precision"], "no bundle is saved"
    if scene.placed_by_ground and settings.phase != "auto":
        yield ["phase"], "both inputs are georeferenced"


def warn_of_options_idle_in_a_stream(request: Request, bundle: Bundle, has_mixes: bool) -> None:
    taken = {"backend", "device", "precision", "max_memory", "src_nodata", "register", "networks"}
    taken |= {"config", "progress"}  # the settings of the first are judged one by one
    taken |= set() if has_mixes else {"bands", "wavelengths", "dtype"}
    taken |= set() if bundle.settings.preset == "paper" else {"gamma", "strict_bound"}
    given = {name for name in request.names() if request.given(name) is not False}
    if idle := sorted((given | set(request.given_settings())) - taken):
        warn(f"{', '.join(idle)}: has no effect, because this stream does not use it")
