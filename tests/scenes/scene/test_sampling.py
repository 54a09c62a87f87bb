import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.image.windows import tiles
from rhopnn_scenes.image.gaps import fill_gaps
from rhopnn_scenes.scene.sampling import Axis, Sampling, mtf_sigma
from samples import noise


@st.composite
def axes(draw, smallest=1):
    ratio = draw(st.sampled_from([2, 2.5, 3, 4, 5.99, 6, 8]))
    size, offset = draw(st.integers(smallest, smallest + 20)), draw(st.floats(0, ratio - 1))
    return Axis(ratio, offset, size, int(np.ceil(size * ratio)))


@given(axes(30), axes(30))
def test_both_filters_put_a_smooth_surface_where_the_axes_say(rows, columns):
    def surface(y, x):
        return np.sin(y[:, None] / 90) + np.cos(x / 70)

    sampling = Sampling(rows, columns, 0.3)
    low, high = (
        surface(rows.centres(), columns.centres()),
        surface(*map(np.arange, sampling.guide_shape)),
    )
    inside = np.ix_(*(abs(axis.positions() - axis.hs_size / 2) < 5 for axis in sampling.axes))
    assert abs(sampling.up(low) - high)[inside].max() < 2e-3
    assert abs(sampling.down(high) - low)[4:-4, 4:-4].max() < 3e-3


@given(axes(), axes(), st.integers(1, 60))
def test_tiles_partition_the_image_and_filter_without_seams(rows, columns, size):
    sampling = Sampling(rows, columns, 0.3)
    low, total = noise(sampling.hs_shape), np.zeros(sampling.guide_shape)
    for tile in tiles(sampling.guide_shape, size + 7):
        total[tile] += sampling.up(low, tile)
    np.testing.assert_allclose(total, sampling.up(low), atol=1e-5)


@given(axes(), axes())
def test_the_inverse_undoes_the_round_trip(rows, columns):
    sampling = Sampling(rows, columns, 0.3)
    low = noise(sampling.hs_shape)
    left = sampling.down(sampling.up(sampling.inverse(low))) - low
    assert abs(left).mean() <= 0.25 * abs(sampling.round_trip(low) - low).mean() + 1e-5
    np.testing.assert_allclose(sampling.inverse(low * 0 + 5), 5, rtol=1e-5)


@pytest.mark.parametrize("gain", [0.1, 0.3, 0.45])
def test_the_reduction_has_its_gain_at_nyquist(gain):
    wave = np.cos(np.pi * (np.arange(240) - 2.5) / 6)
    assert (Axis(6, 2.5, 40, 240).reduction(gain).matrix @ wave)[20] == pytest.approx(
        gain, rel=1e-3
    )


def test_the_toolbox_phase_is_scipys_blur_sampled_at_3():
    axis, image = Axis(6, 3, 9, 54), noise((54, 54))
    expected = ndimage.gaussian_filter(image, mtf_sigma(6, 0.3), mode="nearest")[3::6, 3::6]
    np.testing.assert_allclose(Sampling(axis, axis, 0.3).down(image), expected, atol=1e-6)


def test_interpolation_agrees_with_the_toolbox(real_data):
    values, gaps = np.load(real_data / "toolbox_values.npz"), {}
    for phase in (2.5, 3, 3.5):
        axis, theirs = Axis(6, phase, 32, 192), values["exp_x6_band0"]
        ours = Sampling(axis, axis, 0.3).up(values["hs"][0])
        gaps[phase] = abs(ours - theirs)[30:-30, 30:-30].mean() / theirs.std()
    assert gaps[3] == min(gaps.values()) < 0.03  # the kernels differ, the phase does not


@pytest.mark.parametrize(
    ("ratio", "window"), [(2, 2), (2.5, 4), (3, 4), (6, 6), (6.003, 6), (7, 8)]
)
def test_the_correlation_window_is_the_ratio_rounded_up_to_even(ratio, window):
    axis = Axis(ratio, 0, 4, 24)
    assert Sampling(axis, axis, 0.3).correlation_window == window


@given(st.integers(1, 40), st.integers(1, 40), st.floats(0.01, 1), st.integers(0, 99))
def test_filling_keeps_valid_pixels_and_ignores_the_rest(height, width, share, seed):
    image, valid = (
        noise((height, width), seed),
        np.random.default_rng(seed).random((height, width)) < share,
    )
    valid[0, 0] = True
    filled = fill_gaps(np.where(valid, image, np.float32(1e30)), valid)
    assert np.array_equal(filled[valid], image[valid])
    assert image[valid].min() - 1e-3 <= filled.min() <= filled.max() <= image[valid].max() + 1e-3


@pytest.mark.parametrize(
    ("dtype", "nodata", "values", "expected"),
    [
        ("u2", None, [-7, 0.5, 1.5, 2.6, 7e4], [0, 0, 2, 3, 65535]),
        ("u2", 0, [-7, 0.2, 1], [1, 1, 1]),
        ("u1", 255, [254.6, 900], [254, 254]),
        ("i2", -9999, [-9999.2, -9998.8, -1e9], [-10000, -9998, -32768]),
        ("i8", None, [1e30, -1e30], [2**63 - 1024, -(2**63)]),
        ("u8", 0, [1e30, -1], [2**64 - 2048, 1]),
        ("f4", np.nan, [1e60, -1.5], [np.finfo("f4").max, -1.5]),
        ("f4", 0, [0, -2], [np.finfo("f4").tiny, -2]),
    ],
)
def test_encoding_rounds_clips_and_avoids_nodata(dtype, nodata, values, expected):
    encoded = Encoding(np.dtype(dtype), nodata).encode(
        np.array(values, float), np.ones(len(values), bool)
    )
    assert encoded.tolist() == expected
