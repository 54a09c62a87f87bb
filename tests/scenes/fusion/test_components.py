"""The default method: components, their mixing, and the shipped weights."""

import numpy as np
import pytest
from scipy import io, ndimage
from scipy.interpolate import interp1d

import rhopnn
import simulation
from rhopnn_scenes.backends.reference import reference_forward
from rhopnn_scenes.bundles.shipped import shipped_weights
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.components.basis import Basis, find_basis
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_train.pretraining.ground import draw_ground
from samples import noise, read, rmse

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
WAVELENGTHS = np.linspace(420, 2400, 60).round()


@pytest.fixture(scope="module")
def cube():
    return simulation.pair((28, 32), WAVELENGTHS)


def noisy(cube, deviation):
    return cube.hs + np.reshape(deviation, (-1, 1, 1)) * noise(cube.hs.shape)


def test_auto_finds_the_materials_and_each_bands_noise(cube):
    deviations = np.linspace(3, 12, 60)
    basis = find_basis(open_scene(noisy(cube, deviations), cube.pan))
    assert basis.count == simulation.MATERIALS - 1  # shade is too faint to count
    assert np.median(basis.noise / deviations) == pytest.approx(1, abs=0.1)


def test_the_noise_of_a_cube_of_few_bands_is_found_from_its_finest_detail(cube):
    clean, rough = (find_basis(open_scene(noisy(cube, size)[:6], cube.pan)) for size in (0, 100))
    assert not clean.noise.any()
    assert np.median(rough.noise) == pytest.approx(100, rel=0.25)


@pytest.mark.parametrize("factor", [2, 3])
def test_noise_is_found_although_the_bands_were_interpolated_to_more(cube, factor):
    hs = noisy(cube, 40)
    dense = interp1d(range(60), hs, axis=0)(np.arange(59 * factor + 1) / factor)
    basis = find_basis(open_scene(dense, cube.pan))
    assert np.median(basis.noise[::factor]) == pytest.approx(40, rel=0.15)
    assert basis.redundancy == pytest.approx(factor, rel=0.15)
    assert basis.count == find_basis(open_scene(hs, cube.pan)).count


def test_the_gain_follows_the_spectrum_where_two_kinds_of_ground_are_finely_mixed():
    kind = np.kron(noise((12, 12)) > 0, np.ones((12, 12)))
    texture = ndimage.gaussian_filter(noise(kind.shape, 1), 1.2)
    truth = 5000 + 1000 * np.stack([3 * kind, (2 * kind - 1) * texture, texture])
    centres = 1 + 3 * np.arange(48)
    hs = np.stack([simulation.observe(band, centres, centres, 1.48) for band in truth])
    fused = rhopnn.sharpen(hs, truth[2], method="local-gain", components="all", register="off")
    assert rmse(fused[1], truth[1]) < 0.4 * truth[1].std()  # 0.43 with no spectra to go by


@pytest.mark.parametrize(("ratio", "other"), [(2, 8), (8, 2)])
def test_each_set_of_shipped_weights_is_the_better_one_at_its_own_ratios(ratio, other, monkeypatch):
    drawings = [draw_ground(np.random.default_rng(seed), 120) for seed in (7, 8, 9)]
    own = np.mean([network_share(drawing, ratio) for drawing in drawings])
    monkeypatch.setattr("rhopnn.runs.tuning.shipped_weights", lambda _: shipped_weights(other))
    assert own < np.mean([network_share(drawing, ratio) for drawing in drawings])


def test_a_band_of_pure_noise_does_not_take_a_component(cube):
    deviations = np.where(np.arange(60) == 30, 5000, 5)
    basis = find_basis(open_scene(noisy(cube, deviations), cube.pan))
    assert abs(basis.axes[30]).max() < 0.05


@pytest.mark.parametrize(("wanted", "count"), [(1, 1), (5, 5), (999, 60), ("all", 0)])
def test_the_count_can_be_given(cube, wanted, count):
    options = {"method": "local-gain", "components": wanted, "bands": [1, 31]}
    result = rhopnn.sharpen(noisy(cube, 5), cube.pan, output="out.tif", **options)
    assert (len(result.components), result.e_max <= 0.65) == (count, True)


def test_components_keep_noise_out_better_than_band_by_band_or_glp(cube):
    hs, bands = noisy(cube, 80), list(range(1, 61, 10))
    ours, by_band, glp = (
        rmse(rhopnn.sharpen(hs, cube.pan, bands=bands, **options), cube.truth[::10])
        for options in (
            {"no_tune": True},
            {"no_tune": True, "components": "all"},
            {"method": "glp-fs"},
        )
    )
    assert ours < 0.98 * min(by_band, glp)


def test_a_subset_has_the_pixels_of_the_whole_cube(cube):
    whole, some = (
        rhopnn.sharpen(cube.hs, cube.pan, no_tune=True, bands=b) for b in (None, [2, 40])
    )
    assert np.array_equal(some, whole[[1, 39]])


def test_gaps_in_some_bands_do_not_harm_the_others(cube):
    hs = np.ma.MaskedArray(noisy(cube, 5), False)
    clean = rhopnn.sharpen(hs.data, cube.pan, no_tune=True)
    hs[30:, :, :10] = hs[5, 4:, :] = hs[7] = np.ma.masked  # a detector's edge, a rag, a dead band
    hs[9, 12:15, 20:23] = np.ma.masked
    result = rhopnn.sharpen(hs, cube.pan, no_tune=True, output="out.tif")
    fused = read("out.tif", masked=True)
    assert np.array_equal(fused.mask, hs.mask.repeat(6, axis=1).repeat(6, axis=2))
    assert ([b.band for b in result.bands if b.flag], result.e_max <= 0.65) == ([8], True)
    for band in (0, 5, 9, 20, 45):
        same_ground = np.ma.MaskedArray(clean[band], fused.mask[band])
        assert rmse(fused[band], cube.truth[band]) < 1.25 * rmse(same_ground, cube.truth[band])


@pytest.mark.parametrize("deviation", [0, 60])
def test_a_rare_materials_narrow_absorption_is_as_deep_as_by_glp(cube, deviation):
    truth, square = cube.truth.copy(), np.s_[80:92, 100:112]
    truth[(40, *square)] *= 0.6
    centres = [2.5 + 6 * np.arange(n) for n in cube.hs.shape[1:]]
    hs = np.stack([simulation.observe(band, *centres, 2.96) for band in truth])
    hs += deviation * noise(hs.shape)

    def depth(fused):
        return 1 - 2 * fused[(1, *square)].mean() / fused[(slice(0, 3, 2), *square)].sum(0).mean()

    ours, glp = (
        depth(rhopnn.sharpen(hs, cube.pan, bands="40-42", **options))
        for options in ({"no_tune": True}, {"method": "glp-fs"})
    )
    assert glp <= ours < 0.45


@pytest.mark.parametrize("ratio", [2, 3, 6, 10])
def test_the_shipped_weights_help_on_drawings_that_they_never_saw(ratio):
    shares = [
        network_share(draw_ground(np.random.default_rng(seed), 120), ratio) for seed in (7, 8)
    ]
    assert np.mean(shares) < 0.98


def test_the_shipped_weights_help_on_real_ground(real_data):
    cube = np.moveaxis(io.loadmat(real_data / "aviris_la/abu-airport-1.mat")["data"], -1, 0)
    images = np.concatenate([cube[None, :30].mean(axis=1), cube[35:100:8]])
    assert network_share(images[:, :96, :96], 6) < 0.99


def network_share(images, ratio):
    """The error with the network over that without it. The first image is the PAN."""
    centres = (ratio - 1) / 2 + ratio * np.arange(images.shape[1] // ratio)
    hs = np.stack([simulation.observe(x, centres, centres, 0.494 * ratio) for x in images[1:]])
    ours, local = (
        rmse(rhopnn.sharpen(hs, images[0], register="off", mtf_gain=0.3, **options), images[1:])
        for options in ({"no_tune": True}, {"method": "local-gain"})
    )
    return ours / local


def test_the_shipped_network_ignores_the_pans_sign_and_follows_the_bands():
    inputs = noise((2, 20, 20))
    plain, flipped_band, flipped_pan = (
        reference_forward(shipped_weights(6), inputs * np.reshape(signs, (2, 1, 1)))
        for signs in ((1, 1), (-1, 1), (1, -1))
    )
    assert plain.std() > 0.01
    np.testing.assert_allclose([-flipped_band, flipped_pan], [plain, plain], atol=1e-9)


def test_a_large_bands_spatial_loss_is_sampled_but_its_spectral_error_is_not(cube, monkeypatch):
    options = {"method": "local-gain", "bands": [30], "output": "out.tif", "overwrite": True}
    (whole,) = rhopnn.sharpen(noisy(cube, 20), cube.pan, **options).bands
    monkeypatch.setattr("rhopnn_scenes.fusion.arrays.host.HostArrays.tile_shape", (48, 60))
    monkeypatch.setattr("rhopnn_scenes.fusion.arrays.host._CORRELATED_PIXELS", 0)
    (sampled,) = rhopnn.sharpen(noisy(cube, 20), cube.pan, **options).bands
    assert sampled.e == pytest.approx(whole.e, rel=1e-4)
    assert sampled.spatial_loss == pytest.approx(whole.spatial_loss, abs=0.02)


def test_the_thread_count_does_not_change_the_pixels(cube, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.fusion.arrays.host._STRIP_PIXELS", 200)
    usual = rhopnn.sharpen(cube.hs, cube.pan, no_tune=True)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert np.array_equal(rhopnn.sharpen(cube.hs, cube.pan, no_tune=True), usual)


@pytest.mark.parametrize("no_tune", [False, True])
def test_a_cube_in_which_nothing_varies_passes_through(pair, no_tune):
    fused = rhopnn.sharpen(pair.hs * 0 + 7, pair.pan, no_tune=no_tune, save_bundle="b")
    assert np.unique(fused).tolist() == [7]
    assert rmse(rhopnn.apply("b", pair.hs, pair.pan), pair.truth) < 0.3 * pair.truth.std()


def test_every_image_stays_in_float32_which_the_native_code_needs(cube, monkeypatch):
    types, original = set(), HostArrays.filter

    def noting(self, by, image, *more):
        types.add(image.dtype.name)
        return original(self, by, image, *more)

    monkeypatch.setattr(HostArrays, "filter", noting)
    rhopnn.sharpen(noisy(cube, 20), cube.truth[:3], no_tune=True, bands=[1, 30])
    assert types == {"float32"}


@pytest.mark.parametrize(
    ("shares", "leading"),
    [([0.9, 0.1], 2), ([0.99, 0.004, 0.003, 0.003], 3), ([0.6, 0.2, 0.1, 0.05, 0.04, 0.001], 5)],
)
def test_the_network_runs_on_three_components_and_on_any_other_strong_one(shares, leading):
    empty, axes = np.empty(0), np.empty((9, len(shares)))
    assert Basis((), empty, empty, axes, empty, empty, np.array(shares)).leading == leading
