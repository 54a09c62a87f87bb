"""The rule that turns a scene into network inputs. A bundle records it."""

from dataclasses import dataclass

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.method.network import OTHER_UNITS
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.scene.scene import Scene

# docs/bundle.md explains each.
BUNDLE_RULES = "pan-residual", "band-scale", "full-scale", "local-gain"


@dataclass(frozen=True)
class Scaling:
    rule: str  # one of BUNDLE_RULES, or a baseline: "exp" or "glp-fs"
    hs_scale: float = 1.0
    pan_scale: float = 1.0
    # The largest values that the paper's rules were tuned on, or 0 in a version 1 bundle.
    hs_peak: float = 0.0
    pan_peak: float = 0.0
    # How "pan-residual" makes one sharp image of a guide's several bands: by a "curved" function
    # of them, or by one "linear" mix, as the bundles of release 370bdab were tuned.
    guide_mix: str = "curved"

    def check_units(self, scene: Scene, name: object) -> None:
        """The paper's network has biases, so its weights fit only values of the size they saw."""
        hs = scene.hs, self.hs_scale, self.hs_peak
        guide = scene.guide_mean, self.pan_scale, self.pan_peak
        scaled = {"full-scale": (hs, guide), "band-scale": (guide,)}
        for raster, scale, tuned in scaled.get(self.rule, ()):
            peak = _peak(raster)
            factor = peak / tuned if tuned else _full_scale(peak) / scale
            if peak and not 1 / OTHER_UNITS < factor < OTHER_UNITS:
                raise InputError(
                    f"{name} was tuned with the paper preset on values up to {tuned or scale:g}, "
                    f"but {raster.name} reaches {peak:g}; convert it to the same units, or tune "
                    "on it"
                )


def at_full_scale(scaling: Scaling, scene: Scene) -> Scaling:
    hs, guide = _peak(scene.hs), _peak(scene.guide_mean)
    return Scaling(scaling.rule, _full_scale(hs), _full_scale(guide), hs, guide)


def _peak(raster: Raster) -> float:
    bands = raster.read_bands(range(0, raster.count, max(raster.count // 8, 1)))
    return float(max(abs(values[valid].astype(float)).max(initial=0) for values, valid in bands))


def _full_scale(peak: float) -> float:
    """65536 for 16-bit counts, as in the paper; else the power of two above the values."""
    return 65536.0 if 256 <= peak < 65536 else float(2 ** np.ceil(np.log2(peak or 1)))
