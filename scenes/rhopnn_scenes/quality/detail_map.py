"""The quality raster: how much of the guide's detail each output pixel was given."""

from dataclasses import replace
from functools import cache

import numpy as np

from rhopnn_runtime.image.windows import tiles, whole
from rhopnn_scenes.fusion.guide.guide_share import GuideShare
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.image.raster import Band, Raster
from rhopnn_scenes.scene.scene import Scene, Trouble

NO_OUTPUT = 255
_TILE, _PROBED_BANDS = 1024, 4


def detail_map(scene: Scene, method: Method) -> Raster:
    """On the output's grid, in per cent: 0 where the cube got no detail."""

    @cache
    def pixels() -> np.ndarray:
        share, shape = GuideShare(scene, method.avoids_trouble), scene.guide.shape
        found, in_cube = np.empty(shape, np.uint8), np.zeros(scene.sampling.hs_shape, bool)
        for tile in tiles(shape, _TILE):
            found[tile] = np.rint(100 * share.at(tile)) * method.adds_detail
        if scene.guide_mask:
            found[scene.guide_mask.read([0])[0][0] != 0] = 0
        for _, valid in scene.read_bands():
            in_cube |= valid
        found[~scene.coverage.under(in_cube)] = NO_OUTPUT
        for _, valid in scene.guide.read_bands(range(scene.guide.count)):
            found[~valid] = NO_OUTPUT
        return found[scene.wanted or whole(shape)]

    return replace(
        scene.without_margin().guide,
        dtype=np.dtype(np.uint8),
        bands=(Band(name="Share of the guide's detail", unit="%"),),
        reader=lambda _, window: pixels()[window][None],
        nodata=NO_OUTPUT,
        fill=None,
        tags={},
    )


def excluded_share(scene: Scene, least: Trouble = Trouble.DOUBTFUL) -> float:
    """The share of the cube's ground that is masked in either image, or in trouble."""
    hidden = scene.excluded(least=least).astype(np.float32)
    if scene.guide_mask:
        masked = scene.guide_mask.read([0])[0][0] != 0
        hidden = np.maximum(hidden, scene.sampling.reduce(masked.astype(np.float32)).clip(0, 1))
    probes = scene.indexes[:: -(-len(scene.indexes) // _PROBED_BANDS)]
    present = scene.hs.read(probes, scene.hs_window)[1].any(axis=0) & scene.sampling.on_guide
    return round(float(hidden[present].mean()), 4) if present.any() else 0.0


def detail_share(scene: Scene, method: Method) -> float:
    """The share of the cube's ground that gets the guide's detail."""
    if not method.adds_detail:
        return 0.0
    scene = scene if method.avoids_trouble else replace(scene, trouble=None, hs_mask=None)
    return round(1 - excluded_share(scene, Trouble.WRONG), 4)
