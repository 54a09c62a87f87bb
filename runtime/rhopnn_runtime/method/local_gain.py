"""The default method on the HS grid. Whole scenes, streams and graphs all run this code.

The sharp image is the guide's detail times a local gain, plus the network's correction, plus an
interpolation that undoes the sensor's blur. Undoing that blur is right on average. But around a
boat or a cloud that only the cube shows, it leaves rings that are far stronger than the ground's
own detail. So such detail is set aside, and put back through a spline, which cannot ring.

Images here need only + - * / and abs, with the image on the left. No line computes with fitted
numbers alone: TensorRT would fold the result into one weight, which no refit could replace.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

Image = Any
Number = Any

# Each blur is a standard deviation in HS pixels.
FINEST = 0.55  # what is finer than this blur says most about the detail below the grid
GAIN_REACH = 1.0  # the window that a local gain is fitted in
RINGING_REACH = 1.0  # only what is finer than this can ring
_AROUND, _SURROUNDINGS = 1.8, 3.0  # what is set aside with an object, and what it stands out from
_CONTEXT_REACH = 2.0  # the network sees what is finer than this
_PRIOR_WEIGHT = 0.7  # of the prior gain, as a share of an average window's weight
_STANDS_OUT, _BESIDE_THE_GUIDE = 2.0, 4.0  # times the sizes that an object is compared with
_FLAT = 0.2  # even flat surroundings count as having this share of the usual unexplained detail
MOST_BOOST = 1.5  # times its loss: what makes up for a blur
CONTEXT_LIMIT = 4  # standard deviations; a cloud or a glint must not get an extreme gain


class Grid(Protocol):
    """The filters of the HS grid."""

    def blur(self, image: Image, sigma: float) -> Image: ...

    def finer(self, image: Image, sigma: float) -> Image:
        """The image less its blur."""

    def lost(self, image: Image) -> Image:
        """What interpolating and reducing takes from the image."""

    def filter(self, name: str, image: Image) -> Image:
        """ "inverse" gives the image whose interpolation, when reduced, is this one."""


class Fit(Protocol):
    """The few numbers that hold for a whole image. A scene fits them, and a stream has them."""

    def gain(self, guide_detail: Image, detail: Image) -> tuple[Number, Number, Image]:
        """The energy of the guide's detail, the overall gain on it, and the gain that each pixel's
        spectrum suggests."""

    def usual(self, sizes: Image) -> Number:
        """The mean size of the detail that the guide does not explain."""

    def set_aside(self) -> Number:
        """The share of that detail which is error, everywhere in a resampled cube."""

    def denoising(self, unexplained: Image) -> Number | None:
        """The share of the finest such detail that is noise, if that is known."""

    def amplitude(self, own: Image, guide: Image) -> Number:
        """The ratio of two images' sizes."""


class Gain(NamedTuple):
    local: Image
    overall: Number


def local_gain(
    grid: Grid, fit: Fit, low: Image, guide_detail: Image, weights: Image | None
) -> Gain:
    """How the image's finest detail follows the guide's.

    Ground of one kind has one gain wherever it lies: over crops the near infrared falls as the
    guide rises, and over roofs it rises with it. So the local fit starts from a prior gain that
    follows each pixel's spectrum.
    """
    detail, weighted = grid.finer(low, FINEST), guide_detail / _PRIOR_WEIGHT
    energy, overall, prior = fit.gain(guide_detail, detail)
    weighted = weighted if weights is None else weighted * weights
    misfit = grid.blur((detail - prior * guide_detail) * weighted, GAIN_REACH)
    return Gain(prior + misfit / (grid.blur(guide_detail * weighted, GAIN_REACH) + energy), overall)


def ordinary(image: Image, size: Image) -> Image:
    """The image where `size` is well below 1, and 0 where it is well above."""
    with np.errstate(over="ignore"):  # an infinity gives the right 0
        square = size * size
        return image / (square * square + 1)


def safe_part(
    grid: Grid,
    fit: Fit,
    low: Image,
    guide_low: Image,
    guide_detail: Image,
    gain: Gain,
    unsure: Image | None,
) -> tuple[Image, Image, Image]:
    """The part of `low` whose blur can be undone; the same without its noise; and the outlying
    detail, ready for the spline. `unsure` is up to 1 where the blur is not known well."""
    outlying = _outlying(grid, fit, low, grid.finer(guide_low, RINGING_REACH) * gain.local)
    safe = clean = low - outlying
    if unsure is not None:
        # Without this, undoing the blur at most doubles what the guide does not explain. With it,
        # the finest of that grows tenfold, and any error shows as waves.
        ours, guides = (grid.lost(grid.lost(image)) for image in (safe, guide_low))
        safe = clean = safe - (ours - guides * gain.local) * unsure
    unexplained = grid.finer(safe, FINEST) - guide_detail * gain.overall
    if (share := fit.denoising(unexplained)) is not None:  # a Wiener filter
        clean = safe - unexplained * share
    return safe, clean, outlying + grid.finer(outlying, FINEST) * MOST_BOOST


def _outlying(grid: Grid, fit: Fit, low: Image, explained: Image) -> Image:
    """The unexplained detail that stands out, both from that of the ground around it and from the
    detail that the guide explains there."""
    unexplained = grid.finer(low, RINGING_REACH) - explained
    sizes = abs(unexplained)
    usual, twice = fit.usual(sizes), sizes * 2
    # Sizes are squeezed below 1 first, so that an object does not count among its surroundings.
    squeezed = grid.blur(twice / (twice + usual), _SURROUNDINGS)
    surroundings = (squeezed / (squeezed * -2 + 2.002) + _FLAT) * usual
    expected = surroundings * _STANDS_OUT + grid.blur(abs(explained), _AROUND) * _BESIDE_THE_GUIDE
    excess = grid.blur(sizes, _AROUND) / expected
    common = ordinary(unexplained, excess * excess)
    return unexplained - common + common * fit.set_aside()


def network_terms(
    grid: Grid, fit: Fit, low: Image, guide_low: Image, overall: Number
) -> tuple[Image, Image, Number]:
    """The network sees the part of the estimate that one overall gain does not explain, and beside
    it the guide. Both are high-pass filtered. So an image that nearly equals the guide gets nearly
    no correction, and neither the units nor the sign of either input matter.

    This gives the smooth part of the first input, the guide's blur, and the second's factor.
    """
    own = low - guide_low * overall
    blurred, guide_blurred = (grid.blur(image, _CONTEXT_REACH) for image in (own, guide_low))
    amplitude = fit.amplitude(own - blurred, guide_low - guide_blurred)
    return grid.filter("inverse", own) - blurred, guide_blurred, amplitude


def consistent(grid: Grid, low: Image, reduced_detail: Image) -> tuple[Image, Image]:
    """The smooth part that makes up for whatever the detail changes in the reduced image, and the
    reduced image that both then give."""
    smooth = grid.filter("inverse", low - reduced_detail)
    return smooth, grid.filter("round_trip", smooth) + reduced_detail


def boosted(lost: Image, regained: Image, boost: Number, rareness: Number) -> Image:
    """What a round trip takes from a band's remainder, times `boost`, or more for a rare material.
    `regained` is the round trip of `lost`."""
    common = ordinary(lost, regained * rareness)
    return (lost - common) * MOST_BOOST + common * boost


def boosted_for_short_taps(lost: Image, regained: Image, boost: Image, rareness: Image) -> Image:
    """The same for a short interpolation. That loses more, so near the most boost, which only a
    clean band gets, what a second round trip loses is added too."""
    common = ordinary(1, regained * rareness)
    factor = common * boost + (1 - common) * MOST_BOOST
    square = factor * factor / MOST_BOOST**2
    return lost * factor + (lost * 1.5 - regained * 2) * (square * square)
