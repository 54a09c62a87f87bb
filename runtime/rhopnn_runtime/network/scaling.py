"""The rule that turns a scene into network inputs. A bundle records it."""

from dataclasses import dataclass

import numpy as np

from rhopnn_runtime.image.raster import Raster
from rhopnn_runtime.scene.pair import Scene

BUNDLE_RULES = ("pan-residual", "local-gain", "full-scale")  # docs/bundle.md explains each


@dataclass(frozen=True)
class Scaling:
    rule: str  # one of BUNDLE_RULES, or a baseline: "exp" or "glp-fs"
    hs_scale: float = 1.0
    pan_scale: float = 1.0

    @classmethod
    def for_preset(cls, preset: str, scene: Scene) -> "Scaling":
        if preset == "fast":
            return cls("pan-residual")
        return cls("full-scale", _full_scale(scene.hs), _full_scale(scene.pan))

    @classmethod
    def for_baseline(cls, method: str) -> "Scaling":
        return cls("pan-residual" if method == "local-gain" else method)

    @property
    def uses_components(self) -> bool:
        """Whether the method needs the cube's components, if only to guide the local gain."""
        return self.rule == "pan-residual"


def _full_scale(raster: Raster) -> float:
    """65536 for 16-bit counts, as in the paper; else the power of two above the values."""
    probe = range(0, raster.count, max(raster.count // 8, 1))
    peak = max(abs(v[valid].astype(float)).max(initial=0) for v, valid in raster.read_bands(probe))
    return 65536.0 if 256 <= peak < 65536 else float(2 ** np.ceil(np.log2(peak or 1)))
