"""Keeps what the guide cannot explain from ringing.

Undoing the sensor's blur is right on average. But around a boat or a cloud that only the cube
shows, it leaves rings that are far stronger than the ground's own detail. So such detail is taken
out of the image before it is sharpened, and put back through an interpolation that cannot ring.
In a resampled cube, some error is left in every pixel, so the same is done to a share of all of it.
"""

import numpy as np

from rhopnn_scenes.fusion.arrays.operations import Arrays, Image, through
from rhopnn_scenes.fusion.footprint import Footprint
from rhopnn_scenes.fusion.methods.numbers import Numbers
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.scene.sampling import Sampling
from rhopnn_scenes.scene.scatter import Scatter
from rhopnn_scenes.scene.scene import Scene, Trouble

_REACH = 1.0  # HS pixels: only what is finer than this blur can ring
_AROUND = 1.8  # HS pixels: an object is set aside together with this much of its surroundings
_SURROUNDINGS = 3.0  # HS pixels
_STANDS_OUT, _BESIDE_THE_GUIDE = 2.0, 4.0  # times the sizes that it is compared with
_FLAT = 0.2  # even flat surroundings count as having this share of the usual unexplained detail
_SHARE_PER_SCATTER = 2.5  # times the scatter's error: the share that is set aside everywhere
_CRISP = 0.55  # the blur whose loss is added back, to make up for the spline's own
_BOOST = 1.5


def standing_out(image: Image) -> Image:
    """Rises from 0 to 1 as the size of a value passes 1."""
    square = image * image
    above = square / (square + 1)  # a higher power of the image itself could overflow
    below = above * -1 + 1
    above = above * above
    return above / (above + below * below)


def outlying_detail(
    arrays: Arrays,
    low: Image,
    guide_low: Image,
    gain: Image,
    footprint: Footprint,
    scatter: Scatter | None,
    numbers: Numbers,
) -> Image:
    """The part of `low` whose blur cannot be undone safely."""
    coarser = blur(low.shape, _REACH)
    explained = (guide_low - arrays.filter(coarser, guide_low)) * gain
    unexplained = low - arrays.filter(coarser, low) - explained
    sizes = abs(unexplained)
    (usual,) = numbers("usual", lambda: [footprint.fit_means(sizes)[0] + 1e-6])
    share = _outlying_share(arrays, sizes, explained, usual)
    (everywhere,) = numbers(
        "set_aside", lambda: [min(_SHARE_PER_SCATTER * scatter.error**0.5, 1) if scatter else 0]
    )
    return unexplained * (share * (1 - everywhere) + everywhere)


def unsure_share(arrays: Arrays, scene: Scene) -> Image | float:
    """From 0 to 1: where the blur is not known well enough to be undone in full. That is all ground
    if the gain is rough, and else the ground that gets no detail from the guide."""
    without_detail = scene.excluded(least=Trouble.WRONG)
    if scene.geometry.gain_is_rough:
        return 1.0
    if not without_detail.any():
        return 0.0
    near = blur(without_detail.shape, _REACH)(without_detail.astype(np.float32))
    return arrays.upload((2 * near).clip(0, 1))


def unsure_detail(
    arrays: Arrays, sampling: Sampling, low: Image, guide_low: Image, gain: Image
) -> Image:
    """Without this part of `low`, undoing the blur at most doubles the detail that the guide does
    not explain. With it, the finest of that grows tenfold, and any error shows as waves."""

    def lost_twice(image: Image) -> Image:
        for _ in range(2):
            image = image - arrays.filter(sampling.round_trip, image)
        return image

    return lost_twice(low) - lost_twice(guide_low) * gain


def _outlying_share(arrays: Arrays, sizes: Image, explained: Image, usual: float) -> Image:
    """How far the size of each pixel's unexplained detail stands out, both from that of the
    ground around it and from the detail that the guide explains there."""
    near = blur(sizes.shape, _AROUND)
    # Sizes are squeezed below 1 first, so that the object does not count among its surroundings.
    squeezed = arrays.filter(blur(sizes.shape, _SURROUNDINGS), sizes / (sizes + usual / 2))
    surroundings = squeezed / (squeezed * -1 + 1.001) * (usual / 2)
    expected = arrays.mix(
        [_STANDS_OUT, _BESIDE_THE_GUIDE],
        [surroundings + _FLAT * usual, arrays.filter(near, abs(explained))],
    )
    excess = arrays.filter(near, sizes) / expected
    return standing_out(excess * excess)


def for_the_spline(arrays: Arrays, sampling: Sampling, detail: Image) -> Image:
    """Detail on the HS grid, made ready for the filter of `sampling.by_spline`."""
    crisp = detail + (detail - arrays.filter(blur(detail.shape, _CRISP), detail)) * _BOOST
    return through(arrays, sampling.by_spline[0], crisp)
