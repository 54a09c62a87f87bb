"""Where the guide gives detail: all of it on clear ground, and none where it is masked or in
trouble. Between the two, its share rises smoothly over about one HS pixel."""

import numpy as np

from rhopnn_runtime.image.windows import Window, shape_of
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.scene.sampling import run_steps
from rhopnn_scenes.scene.scene import Scene, Trouble

_SOFTENING = 0.5  # HS pixels
_NONE, _ALL = 0.5, 0.9  # the softened map's values at which the share is 0, and 1


class GuideShare:
    """Unless it `avoids_trouble`, a method takes the guide's detail wherever it has any."""

    def __init__(self, scene: Scene, avoids_trouble: bool) -> None:
        self._sampling, self.clear = (
            scene.sampling,
            ~scene.excluded(least=Trouble.WRONG) | (not avoids_trouble),
        )
        self._on_lattice = None
        if not self.clear.all():
            softened = blur(self.clear.shape, _SOFTENING)(self.clear.astype(np.float32))
            self._on_lattice = run_steps(self._sampling.to_lattice, softened)

    def at(self, window: Window) -> np.ndarray:
        """From 0 to 1, for a window of the guide. The guide's own gaps are not counted here."""
        if self._on_lattice is None:
            return np.ones(shape_of(window), np.float32)
        return ((self._sampling.up(self._on_lattice, window) - _NONE) / (_ALL - _NONE)).clip(0, 1)
