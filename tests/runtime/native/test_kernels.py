"""The compiled work around the network, in every build, against float64 and against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rhopnn_runtime.image.curves import Curve
from rhopnn_runtime.image.encoding import PIXEL_TYPES, Encoding
from rhopnn_runtime.image.windows import shape_of, tiles, whole
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Rendering
from rhopnn_scenes.image.correlation import correlation_on, local_correlation
from rhopnn_scenes.image.resampling import Gather
from rhopnn_scenes.scene.sampling import Axis, Sampling
from samples import noise

pytestmark = pytest.mark.usefixtures("build")
LAYOUTS = {
    "plain": lambda image: image,
    "window": lambda image: np.pad(image, 3, constant_values=np.nan)[3:-3, 3:-3],
    "upside down": lambda image: image[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
}
layouts = st.sampled_from(list(LAYOUTS)).map(LAYOUTS.get)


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


def rendered(details, valid, level, scale, encoding, tile_shape=(9, 23), smooth=None):
    rows, columns = (Axis(2, 0.5, size // 2, size) for size in valid.shape)
    sampling, arrays = Sampling(rows, columns, 0.3), HostArrays()
    arrays.tile_shape = tile_shape
    smooth = np.zeros(sampling.hs_shape, "f4") if smooth is None else smooth
    weights, pan = [1 / len(details)] * len(details), noise(valid.shape, 7)
    windows = tiles(valid.shape, tile_shape)
    band = Rendering(
        sampling,
        smooth,
        details,
        weights,
        level,
        scale,
        encoding,
        valid,
        windows,
        pan,
        (0.01, 0.01),
    )
    return band, arrays.render(band)


@pytest.mark.parametrize("kind", PIXEL_TYPES)
def test_rendering_follows_the_encoding(kind):
    edges = [-1e9, -300.5, -8.1, -8, -7.9, -3, -1, 1, 3, 501, 1.4e5, 1e30]
    values, valid = np.float32([edges * 3, noise(36) * 50]), np.float32(noise((2, 36)) > -1)
    for nodata in (None, 0, 4, 127):
        encoding, exact = Encoding(np.dtype(kind), nodata), 4 + 0.5 * values.astype(float)
        beyond = (exact.round() < encoding.limits[0]) | (exact.round() > encoding.limits[1])
        with np.errstate(over="ignore", invalid="ignore"):
            made = rendered([values], valid, 4, 0.5, encoding)[1]
        np.testing.assert_array_equal(made.pixels, encoding.encode(exact, valid > 0))
        assert made.clipped.sum() == (beyond * valid).sum()


@given(st.integers(1, 20), st.integers(1, 40), st.integers(1, 9), st.integers(5, 60), layouts)
def test_a_band_rendered_in_tiles_is_measured_as_a_whole(height, width, count, size, layout):
    holes, *details = noise((count + 1, 2 * height, 2 * width))
    valid, encoding = np.float32(holes > -1), Encoding(np.dtype("i2"), -999)
    smooth, arranged = noise((height, width), 3), list(map(layout, details))
    band, made = rendered(arranged, valid, 100, 20, encoding, (size, size + 3), layout(smooth))
    exact = 100 + 20 * (band.sampling.up(smooth.astype(float)) + np.mean(details, axis=0))
    np.testing.assert_allclose(made.pixels, np.where(valid, exact, -999), atol=0.501)
    stored = (made.pixels - 100) / 20 * valid
    np.testing.assert_allclose(made.reduced, band.sampling.down(stored), atol=1e-4)
    rho = local_correlation(stored, band.guide, 2, valid, band.floors)
    assert made.correlation.sum() == pytest.approx(abs(rho).sum(), rel=1e-3, abs=1e-4)
    np.testing.assert_allclose(
        HostArrays().mix(band.weights, arranged), np.mean(details, 0), atol=1e-5
    )


@pytest.mark.parametrize("kind", ["u2", "f4"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_rendering_does_not_hide_an_overflow(kind, value):
    values = np.ones((2, 36), "f4")
    values[1, 7] = value
    with np.errstate(invalid="ignore"):
        made = rendered([values], np.ones_like(values), 0, 1, Encoding(np.dtype(kind), 0))[1]
    assert np.isnan(made.reduced).any()


@given(st.integers(1, 9), st.integers(1, 300), st.integers(1, 5), st.integers(0, 4), layouts)
def test_a_curve_is_its_formula(height, width, bands, steps, layout):
    images, table = noise((bands, height, width)), noise((steps + 1, bands + 2), 1)
    curve, out = (
        Curve(table[0, 2:], table[1:, 2:], table[1:, 0], table[1:, 1]),
        noise((height, width)),
    )
    curve([*map(layout, images)], out)
    along = np.tensordot(curve.directions, images, 1) + curve.offsets[:, None, None]
    bent = np.tensordot(curve.heights, np.sin(np.arctan(along)), 1)
    np.testing.assert_allclose(out, np.tensordot(curve.linear, images, 1) + bent, atol=2e-5)


@given(st.integers(1, 9), st.integers(1, 20), layouts)
def test_a_gather_adds_the_splines_derivatives(height, width, layout):
    image, terms = noise((height, width)), noise((5, 4, 7), 1)
    positions = np.rint(4 * noise((2, 4, 7), 2)) + 0.3

    def at(down, right):
        moved = positions + 1e-2 * np.reshape([down, right], (2, 1, 1))
        return ndimage.map_coordinates(
            np.pad(image, 20, "edge").astype(float), moved + 20, prefilter=False
        )

    derivatives = [
        (at(1, 0) - at(-1, 0)) * 50,
        (at(0, 1) - at(0, -1)) * 50,
        (at(1, 0) + at(-1, 0) - 2 * at(0, 0)) * 1e4,
        (at(0, 1) + at(0, -1) - 2 * at(0, 0)) * 1e4,
        (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) * 2500,
    ]
    expected = at(0, 0) + (terms * derivatives).sum(axis=0)
    np.testing.assert_allclose(Gather(positions, terms)(layout(image)), expected, atol=2e-3)


@pytest.mark.parametrize("kind", ["u1", "i2", "u2", "f4"])
@given(st.integers(1, 12), st.integers(1, 30), st.integers(1, 9))
def test_images_in_16_bits_mix_as_floats_do(kind, height, width, count):
    holes, *details = noise((count + 1, 2 * height, 2 * width))
    packed, valid = (
        [np.int16(9000 * detail.clip(-3, 3)) for detail in details],
        np.float32(holes > -1),
    )
    encoding = Encoding(np.dtype(kind), 100)
    quick, exact = (
        rendered([x.astype(dtype) for x in packed], valid, 100, 0.013, encoding)[1]
        for dtype in ("i2", "f4")
    )
    np.testing.assert_allclose(quick.pixels.astype(float), exact.pixels, atol=2)
    assert (quick.pixels != exact.pixels).sum() <= 1 + 0.01 * valid.size
    assert np.array_equal(quick.pixels == 100, valid == 0)
    assert quick.clipped.sum() == pytest.approx(exact.clipped.sum(), abs=1)
