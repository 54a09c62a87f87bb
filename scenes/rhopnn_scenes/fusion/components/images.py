"""Turns a scene's cube into a few component images, and says how each band is mixed from them."""

from dataclasses import dataclass, replace

import numpy as np

from rhopnn_runtime.image.windows import Window, spans
from rhopnn_runtime.method.local_gain import CONTEXT_LIMIT
from rhopnn_scenes.fusion.components.basis import Basis, find_basis
from rhopnn_scenes.image.filters import blur
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.image.patches import grown
from rhopnn_scenes.image.raster import Band, from_array
from rhopnn_scenes.image.regression import regress
from rhopnn_scenes.image.statistics import standardise
from rhopnn_scenes.scene.scene import Scene

CONTEXT_IMAGES = 5
_BANDS_AT_ONCE, _PIXELS_AT_ONCE = 16, 1 << 14


@dataclass(frozen=True)
class Components:
    basis: Basis
    scene: Scene | None  # the same pair with the components as its bands; None if there are none
    mixing: np.ndarray  # (chosen bands, components), in the bands' own units
    noise: np.ndarray  # of each chosen band, and 0 where that is unknown

    def strongest(self, position: int) -> int | None:
        """The component, counted from 0, that gives a chosen band most of its detail."""
        sizes = abs(self.mixing[position]) * np.sqrt(self.basis.shares)
        return int(sizes.argmax()) if sizes.any() else None

    def holds(self, scene: Scene) -> bool:
        """Whether the bands of `scene` are components."""
        return self.scene is not None and scene.hs is self.scene.hs

    def noise_of(self, scene: Scene) -> np.ndarray:
        """The noise of each band of `scene`, which is that of the components or of the cube."""
        return self.basis.component_noise if self.holds(scene) else self.noise

    def context(self, region: Scene) -> list[np.ndarray]:
        """Images that describe each pixel's spectrum, on the HS grid of a crop of the scene."""
        if self.scene is None:
            return []
        rows, columns = (
            slice(span.start + theirs - ours, span.stop + theirs - ours)
            for span, theirs, ours in zip(
                region.hs_window, region.hs_corner, self.scene.hs_corner, strict=True
            )
        )
        indexes = range(min(self.basis.count, CONTEXT_IMAGES))
        images, clear = self.scene.hs.read_bands(indexes, (rows, columns)), ~region.excluded()
        return [describe_spectra(image, valid & clear) for image, valid in images]


def describe_spectra(component: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """A component as the local gain may depend on it: standardised, filled, and softly limited."""
    return CONTEXT_LIMIT * np.tanh(
        fill_gaps(standardise(component, valid)[0], valid) / CONTEXT_LIMIT
    )


def find_components(scene: Scene, count: int | None = None) -> Components:
    basis = find_basis(scene, count)
    mixing, noise = np.zeros((len(scene.indexes), basis.count)), np.zeros(len(scene.indexes))
    if not basis.count:
        return Components(basis, None, mixing, noise)
    window = grown(scene.hs_window, 1, scene.hs.shape)
    images, valid = _project(scene, basis, window)
    rows = {index: row for row, index in enumerate(basis.members)}
    for position, index in enumerate(scene.indexes):
        if index in rows:
            mixing[position] = basis.axes[rows[index]] * basis.units[rows[index]]
            noise[position] = basis.noise[rows[index]]
        elif scene.hs.bands[index].good:
            (values,), (band_valid,) = scene.hs.read([index], window)
            own = np.equal(basis.spectrometers, scene.spectrometer_of(position))
            mixing[position, own] = _regress(
                values, band_valid & valid & ~scene.excluded(window), images[own]
            )
    cube = np.ma.MaskedArray(images, np.broadcast_to(~valid, images.shape))
    raster = from_array(cube, f"the components of {scene.hs.name}", (Band(),) * basis.count)
    spectrometers = tuple(
        one._replace(bands=tuple(np.flatnonzero(np.equal(basis.spectrometers, number)).tolist()))
        for number, one in enumerate(scene.geometry.spectrometers)
    )
    of_components = replace(
        scene.crop_hs(window),
        hs=raster,
        indexes=tuple(range(basis.count)),
    ).with_geometry(spectrometers=spectrometers)
    return Components(basis, of_components, mixing, noise)


def _project(scene: Scene, basis: Basis, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The component images, and where any member is valid. Reads the cube once."""
    height, width = (span.stop - span.start for span in window)
    images = np.zeros((basis.count, height * width), np.float32)
    present = np.empty((len(basis.members), -(-height * width // 8)), np.uint8)  # a bit a pixel
    bands, axes = scene.hs.read_bands(basis.members, window), basis.axes.astype(np.float32)
    for group in spans(len(basis.members), _BANDS_AT_ONCE):
        scaled = np.empty((group.stop - group.start, height * width), np.float32)
        for row, target in enumerate(scaled, group.start):
            values, valid = (x.ravel() for x in next(bands))
            is_short = values.itemsize <= 2  # then float32 holds it, and takes half the time
            mean = np.float32(basis.means[row]) if is_short else basis.means[row]
            target[:] = 0
            np.subtract(values, mean, out=target, where=valid, casting="same_kind")
            target *= np.float32(1 / basis.units[row])
            present[row] = np.packbits(valid)
        images += axes[group].T @ scaled
    some, every = (
        np.unpackbits(join.reduce(present), count=height * width).astype(bool)
        for join in (np.bitwise_or, np.bitwise_and)
    )
    _complete(images, np.flatnonzero(some & ~every), present, basis)
    return images.reshape(-1, height, width), some.reshape(height, width)


def _complete(images: np.ndarray, places: np.ndarray, present: np.ndarray, basis: Basis) -> None:
    """Where some members are missing, finds the likeliest components given the others."""
    count, covariance = basis.count, basis.covariance
    prior = np.linalg.inv(covariance + 1e-9 * np.trace(covariance) * np.eye(count))
    # Without a noise estimate, the members are trusted to a small share of their detail.
    prior *= 1 if basis.in_units_of_noise else 1e-4
    products = (basis.axes[:, :, None] * basis.axes[:, None]).reshape(-1, count * count)
    for some in spans(len(places), _PIXELS_AT_ONCE):
        at = places[some]
        valid = (present[:, at // 8] >> (7 - at % 8).astype(np.uint8)) & 1
        normal = (valid.T @ products).reshape(-1, count, count) + prior
        images[:, at] = np.linalg.solve(normal, images[:, at].T[..., None])[..., 0].T


def _regress(values: np.ndarray, valid: np.ndarray, images: np.ndarray) -> np.ndarray:
    """The mix of components that best fits a band which has too many gaps to be a member."""
    band, _, deviation = standardise(values, valid)
    if not (deviation and len(images)):
        return np.zeros(len(images))
    smooth = blur(valid.shape, 1.0)
    weights = smooth(valid.astype(np.float32))[valid]
    details = np.array([x[valid] - smooth(x * valid)[valid] / weights for x in (*images, band)])
    ridge = len(images) / len(weights)
    return regress(details[:-1], details[-1:], np.ones_like(weights), ridge)[0] * deviation
