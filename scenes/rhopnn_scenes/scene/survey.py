"""Reads every pixel that a run will use, so that a damaged or useless input shows at once."""

import hashlib
from typing import NamedTuple

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import moved
from rhopnn_scenes.image.patches import grown
from rhopnn_scenes.scene.geometry import LONGEST_SHIFT
from rhopnn_scenes.scene.scene import Scene

_MUCH = 0.2  # of the ground


class Survey(NamedTuple):
    digest: str  # of all pixels that the run will use
    has_gaps: bool  # whether any of them is nodata
    empty: tuple[int, ...]  # the positions of the chosen bands that hold only nodata and zeros


def survey(scene: Scene, whole_cube: bool = False, margin: int = LONGEST_SHIFT + 3) -> Survey:
    """Reads every pixel once, so that a damaged file shows before the long work starts.

    With `whole_cube`, the bands that are not chosen count towards the digest too. `margin` is
    the HS pixels around the guide that a measured shift may bring in.
    """
    digest = hashlib.sha1(usedforsecurity=False)
    has_gaps, reach = False, grown(scene.hs_window, margin, scene.hs.shape)
    empty, present = [], []  # where the guide has all of its bands, and the cube any
    any_of_the_guide = np.array(False)
    sources = (
        scene.guide.read_bands(range(scene.guide.count)),
        scene.hs.read_bands(scene.indexes, reach),
    )
    for raster, bands in zip((scene.guide, scene.hs), sources, strict=True):
        has_data, varies = False, raster is scene.hs
        present.append(np.array(raster is scene.guide))
        for position, (values, valid) in enumerate(bands):
            if raster is scene.hs and not np.any(values, where=valid):
                empty.append(position)
            digest.update(np.ascontiguousarray(values).data)
            digest.update(np.packbits(valid).data)
            has_gaps |= not valid.all()
            has_data |= bool(valid.any())
            present[-1] = present[-1] & valid if raster is scene.guide else present[-1] | valid
            if raster is scene.guide:
                any_of_the_guide = any_of_the_guide | valid if raster.count > 1 else valid
                if not valid.any():
                    raise InputError(
                        f"{raster.name}: has no valid pixels where the inputs overlap"
                        + (
                            ", in one of its bands; leave that band out with --pan-bands"
                            if raster.count > 1
                            else ""
                        )
                    )
                varies |= bool(((values != values.flat[valid.argmax()]) & valid).any())
        if not has_data:
            raise InputError(
                f"{raster.name}: has no valid pixels where the inputs overlap; "
                "check its nodata value, or use --src-nodata none"
            )
        if not varies:
            warn(f"{raster.name} is constant, so it has no detail to add")
    if has_gaps:
        covered = scene.coverage.under(present[1][moved(scene.hs_window, reach, -1)])
        _check_ground(
            scene, *(int(np.count_nonzero(covered & x)) for x in (present[0], any_of_the_guide))
        )
    for mask, window in ((scene.hs_mask, reach), (scene.guide_mask, None)):
        if mask and (masked := mask.read([0], window)[0] != 0).any():
            digest.update(np.packbits(masked).data)
            if masked.all():
                warn(
                    f"{mask.name} masks all of the scene, so the cube can only be interpolated; "
                    "clear ground must be 0 in a mask, or else --mask-values or --pan-mask-values "
                    "must say which values hide it"
                )
    others = sorted(set(range(scene.hs.count)) - set(scene.indexes)) if whole_cube else []
    for values, valid in scene.hs.read_bands(others, reach):
        digest.update(np.where(valid, values, 0).data)
    return Survey(digest.hexdigest(), has_gaps, tuple(empty))


def _check_ground(scene: Scene, with_output: int, in_both: int) -> None:
    """The counts are of the guide's pixels."""
    if not with_output:
        raise InputError(
            f"{scene.hs.name} and {scene.guide.name} have no valid ground in common: each has data "
            "only where the other has none; check their nodata values and their georeferencing"
        )
    if (lost := 1 - with_output / in_both) > _MUCH:
        warn(
            f"{lost:.0%} of the ground that both inputs cover gets no output, because some of the "
            f"{scene.guide.count} bands of {scene.guide.name} have no data there; choose the "
            "others with --pan-bands, or if they are tiles, give their bands the same names"
        )
