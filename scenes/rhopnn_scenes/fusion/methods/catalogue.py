"""Resolves `--method`, the settings and a bundle's rule into one `Method`."""

from dataclasses import replace

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.bundles.scaling import Scaling
from rhopnn_scenes.fusion.methods.baselines import GLP, INTERPOLATION
from rhopnn_scenes.fusion.methods.local_gain import DEFAULT
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.fusion.methods.paper import PAPER, PAPER_AT_FULL_SCALE
from rhopnn_scenes.fusion.methods.version1 import VERSION_1
from rhopnn_scenes.settings import Settings

_BY_RULE = {one.scaling.rule: one for one in (DEFAULT, PAPER, PAPER_AT_FULL_SCALE, VERSION_1)}
_BY_PRESET = {
    ("fast", "own"): DEFAULT,
    ("paper", "own"): PAPER,
    ("paper", "fixed"): PAPER_AT_FULL_SCALE,
}
_WITHOUT_NETWORK = {"exp": INTERPOLATION, "glp-fs": GLP, "local-gain": DEFAULT}


def resolve(name: str, settings: Settings, stored: Scaling | None = None) -> Method:
    """`name` is that of --method, and `stored` the scaling of the bundle in use, if any."""
    if (preset := _BY_PRESET.get((settings.preset, settings.band_scale))) is None:
        raise InputError("band_scale = fixed belongs to the paper preset; drop it")
    method = replace(_BY_RULE[stored.rule], scaling=stored) if stored else preset
    if baseline := _WITHOUT_NETWORK.get(name):
        # A baseline that is compared with the paper's algorithm sees the same ground as that does.
        stages = baseline.stages if preset is DEFAULT else preset.stages
        method = replace(baseline, training=None, sample_rule=preset.sample_rule, stages=stages)
    return replace(
        method,
        bound=method.bound and settings.gamma,
        mixes_components=method.mixes_components and settings.components != "all",
    )
