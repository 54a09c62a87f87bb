"""The compiled work around the network, in every build, against float64 and against NumPy."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rhopnn_runtime import native
from rhopnn_runtime.image.correlation import correlation_on, local_correlation
from rhopnn_runtime.image.encoding import PIXEL_TYPES, Encoding
from rhopnn_runtime.image.windows import shape_of, tiles, whole
from rhopnn_runtime.scene.sampling import Axis, Sampling
from samples import noise

LAYOUTS = {
    "plain": lambda image: image,
    "window": lambda image: np.pad(image, 3, constant_values=np.nan)[3:-3, 3:-3],
    "upside down": lambda image: image[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
}
layouts = st.sampled_from(list(LAYOUTS)).map(LAYOUTS.get)


@pytest.fixture(scope="module", autouse=True, params=[*native.runnable_builds(), "numpy"])
def _build(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "numpy":
            patch.setattr(native, "is_built", lambda: False)
        else:
            patch.setattr(native, "library", partial(native.library, request.param))
        yield


@st.composite
def axes(draw):
    ratio, size = draw(st.sampled_from([2, 2.5, 6])), draw(st.integers(1, 60))
    return Axis(ratio, draw(st.floats(0, ratio - 1)), size, int(np.ceil(size * ratio)))


@given(axes(), axes(), layouts, st.integers(13, 300))
def test_filters_are_their_matrices(rows, columns, layout, size):
    sampling = Sampling(rows, columns, 0.3)
    for by in (sampling.up_padded(8), sampling.down, sampling.inverse):
        image = noise((by.rows.inputs, by.columns.inputs))
        expected = by.rows.matrix @ image.astype(float) @ by.columns.matrix.T
        np.testing.assert_allclose(by(layout(image)), expected, atol=1e-4)
        for tile in tiles(expected.shape, size)[::3]:
            times = noise(shape_of(tile))
            np.testing.assert_allclose(by(layout(image), tile), expected[tile], atol=1e-4)
            product = by(image, tile, layout(times))
            np.testing.assert_allclose(product, expected[tile] * times, atol=3e-4)


def test_a_filter_refuses_images_of_another_size():
    axis = Axis(2, 0.5, 4, 8)
    up = Sampling(axis, axis, 0.3).up
    with pytest.raises(ValueError, match="does not take"):
        up(noise((4, 3)))
    with pytest.raises(ValueError, match="differ"):
        up(noise((4, 4)), whole((8, 8)), noise((8, 7)))


@given(
    st.integers(1, 40),
    st.integers(1, 70),
    st.sampled_from([2, 4, 6, 8, 34]),
    st.sampled_from([None, (-3, 2)]),
    layouts,
)
def test_correlation_by_tiles_is_that_of_the_whole(height, width, window, zeros, layout):
    a, b, holes = noise((3, height, width))
    valid, floors = (holes > -1).astype(np.float32), (1e-2, 1e-2)
    shifted = (x.astype(float) - zero for x, zero in zip((a, b), zeros or (0, 0), strict=True))
    expected = local_correlation(*shifted, window, valid, floors, zeros and (0, 0))
    for tile in tiles(a.shape, 23):
        rho = correlation_on(tile, *map(layout, (a, b, valid)), window, floors, zeros)
        np.testing.assert_allclose(rho, expected[tile], atol=1e-4)


@pytest.mark.parametrize("kind", PIXEL_TYPES)
def test_storing_follows_the_encoding_and_stays_in_its_window(kind):
    edges = [-1e30, -300.5, -8.1, -8, -7.9, -3, -1, 1, 3, 501, 1.4e5, 1e30]
    values = np.float32([edges * 3, noise(36) * 50])
    valid, inside = np.float32(noise((2, 36)) > -1), np.s_[1:-1, 1:-1]
    for nodata in (None, 0, 4, 127):
        encoding = Encoding(np.dtype(kind), nodata)
        expected = encoding.encode(4 + 0.5 * values.astype(float), valid > 0)
        pixels, stored = np.full((4, 38), 9, kind), np.full((4, 38), 9, np.float32)
        encoding.store(values, valid, 4, 0.5, pixels[inside], stored[inside])
        np.testing.assert_array_equal(pixels, np.pad(expected, 1, constant_values=9))
        rounded = np.where(valid, (expected.astype(float) - 4) * 2, 0)
        np.testing.assert_allclose(stored, np.pad(rounded, 1, constant_values=9), rtol=1e-6)


@pytest.mark.parametrize("kind", ["u2", "f4"])
def test_storing_does_not_hide_an_overflow(kind):
    values = np.float32([[np.nan, np.inf, -np.inf, 1] * 9])
    pixels, stored = np.zeros(values.shape, kind), np.zeros_like(values)
    Encoding(np.dtype(kind), 0).store(values, np.ones_like(values), 0, 1, pixels, stored)
    assert np.isnan(stored).tolist() == [[True, True, True, False] * 9]
