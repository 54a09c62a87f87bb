"""Guides of several bands."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image
from scipy import io, ndimage

import rhopnn
import simulation
from rhopnn_scenes.opening.pair import open_scene
from samples import QUICK, grid, in_a_process, read, rmse, write_tif

LOCAL = {"method": "local-gain"}


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((24, 28), np.array([480.0, 560, 660, 840, 1100, 1600, 2200]))


@pytest.fixture(scope="module")
def guide(ground):
    return ground.truth[:4].round().astype("u2")


@pytest.fixture
def hs(ground):
    return write_tif("hs.tif", ground.hs, grid(60), ground.wavelengths)


def error(fused, ground):
    return rmse(fused, ground.truth)


@pytest.mark.parametrize(
    "options",
    [LOCAL, {"method": "glp-fs"}, {"config": QUICK}, {"no_tune": True, "components": "all"}],
)
def test_four_bands_guide_far_better_than_their_mean(ground, guide, options):
    four, one = (rhopnn.sharpen(ground.hs, pan, **options) for pan in (guide, guide.mean(axis=0)))
    assert error(four, ground) < 0.4 * error(one, ground)


def test_the_noise_of_similar_guide_bands_is_not_amplified(ground):
    similar = 0.9 * ground.truth[:3].mean(axis=0) + 0.1 * ground.truth[:3]
    noisy = similar + 0.03 * similar.std() * np.random.default_rng(0).normal(size=similar.shape)
    three, one = (rhopnn.sharpen(ground.hs, pan, **LOCAL) for pan in (noisy, noisy.mean(axis=0)))
    assert error(three, ground) < 1.03 * error(one, ground)


@pytest.mark.parametrize(("order", "cut"), [(0, 0), (0, 1), (1, 0), (3, 0)])
def test_bands_that_were_upsampled_into_a_stack_are_sharpened_first(ground, order, cut):
    sharp = ground.truth[[0, 1, 2, 3, 5]].astype("f4")
    blurred = ndimage.gaussian_filter(sharp, 0.85, axes=(1, 2))
    coarse = blurred.reshape(5, 72, 2, 84, 2).mean((2, 4))
    stack = ndimage.zoom(coarse, (1, 2, 2), order=order, mode="nearest", grid_mode=True)
    stack[1:4] = sharp[1:4]
    stack, sharp = stack[:, cut:], sharp[:, cut:]
    hs = write_tif("hs.tif", ground.hs, grid(60))
    file = write_tif("stack.tif", stack, grid(10) * rasterio.Affine.translation(0, cut))
    guide = open_scene(hs, file).guide
    made = guide.read(range(5))[0]
    assert np.array_equal(made[1:4], stack[1:4])
    assert rmse(made[[0, 4]], sharp[[0, 4]]) < 0.5 * rmse(stack[[0, 4]], sharp[[0, 4]])
    assert guide.transform == grid(10) * rasterio.Affine.translation(0, cut)


def test_every_way_to_give_a_guide_has_the_same_pixels(ground, guide, hs):
    wanted = rhopnn.sharpen(hs, write_tif("all.tif", guide, grid(10)), **LOCAL)
    files = [write_tif(f"b{n}.tif", band, grid(10)) for n, band in enumerate(guide)]
    with rasterio.open("all.tif") as source:
        lossless = {"driver": "JP2OpenJPEG", "REVERSIBLE": "YES", "QUALITY": 100}
        with rasterio.open("all.jp2", "w", **source.meta | lossless) as target:
            target.write(guide)
    np.save("last.npy", np.dstack(guide))
    io.savemat("scene.mat", {"I_MS_LR": np.dstack(ground.hs), "I_PAN": np.dstack(guide)})
    pairs = [(hs, files), (hs, "all.jp2"), ("scene.mat", None)]
    pairs += [(ground.hs, pan) for pan in (guide, list(guide), np.dstack(guide), "last.npy")]
    for pair in pairs:
        assert np.array_equal(rhopnn.sharpen(*pair, config={"phase": 2.5}, **LOCAL), wanted)
    flags = [part for file in files for part in ("--pan", file)]
    made = in_a_process("sharpen", hs, *flags, "-o", "out.tif", "--method", "local-gain")
    assert (made["guide_bands"], np.array_equal(read("out.tif"), wanted)) == (4, True)


@pytest.mark.parametrize("bounds", [None, "500130 3998700 501500 3999950"])
def test_bands_at_20_m_join_those_at_10_m_and_the_output_is_on_the_finest_grid(ground, hs, bounds):
    fine = write_tif("10m.tif", ground.truth[:2], grid(10))
    blurred = ndimage.gaussian_filter(ground.truth[[3, 5]], 0.85, axes=(1, 2))
    coarse = write_tif("20m.tif", blurred.reshape(2, 72, 2, 84, 2).mean((2, 4)), grid(20))
    alone = rhopnn.sharpen(hs, fine, bounds=bounds, **LOCAL)
    rhopnn.sharpen(hs, [coarse, fine], output="out.tif", bounds=bounds, **LOCAL)
    truth = ground.truth[:, 5:130, 13:150] if bounds else ground.truth
    assert rhopnn.info("out.tif")["transform"][0] == 10
    assert rmse(read("out.tif"), truth) < 0.9 * rmse(alone, truth)


def test_an_rgb_photo_with_gamma_and_alpha(ground):
    light = ground.truth[:3] - 0.9 * ground.truth[:3].min((1, 2), keepdims=True)
    light /= light.max()
    alpha = np.full(light.shape[1:], 255)
    alpha[:, :12], alpha[:, 12] = 0, 128
    errors = []
    for gamma in (1, 2.2):
        picture = np.dstack([*np.rint(255 * light ** (1 / gamma)), alpha]).astype("u1")
        Image.fromarray(picture).save("photo.png")
        made = rhopnn.sharpen(ground.hs, "photo.png", output=f"{gamma}.tif", **LOCAL)
        assert (made.guide_bands, made.guide_gamma) == (3, gamma)
        fused = read(f"{gamma}.tif", masked=True)
        assert np.array_equal(fused.mask[0], alpha < 255)
        errors.append(error(fused, ground))
    assert errors[1] < 1.1 * errors[0]


def test_tune_apply_evaluate_degrade_and_batch_take_it(cli, ground, guide, hs, quick):
    files = [write_tif(f"{n}.tif", guide[n : n + 2], grid(10)) for n in (0, 2)]
    pair = hs, "--pan", files[0], "--pan", files[1]
    assert cli("tune", *pair, "-o", "b", "--config", quick).code == 0
    made = cli("apply", "b", *pair, "-o", "out.tif", "--report", "r.html", "--json").json
    assert "its 4 band(s) explain" in Path("r.html").read_text()
    scored = cli("evaluate", "out.tif", *pair, "--json").json
    assert scored["e_max"] == pytest.approx(made["e_max"], abs=1e-3)
    assert cli("degrade", *pair, "-o", "wald.mat", "--ratio", 2).code == 0
    reduced = io.loadmat("wald.mat")
    np.testing.assert_allclose(reduced["I_PAN"], reduced["I_GT"][..., :4], rtol=0.01)
    Path("pairs.csv").write_text("hs,pan,pan\nhs.tif,0.tif,2.tif\n")
    (line,) = cli("batch", "pairs.csv", "-o", "many", "--bundle", "b", "--json").json["scenes"]
    assert [Path(name).name for name in line["pan"]] == ["0.tif", "2.tif"]
    assert abs(read("many/hs.tif") - read("out.tif").astype(int)).max() <= 1


def test_a_constant_or_repeated_guide_band_changes_little(ground, guide):
    usual = error(rhopnn.sharpen(ground.hs, guide, **LOCAL), ground)
    padded = np.concatenate([guide, guide[:1], guide[:1] * 0 + 9])
    assert error(rhopnn.sharpen(ground.hs, padded, **LOCAL), ground) < 1.05 * usual


def test_guide_files_in_two_crss_are_refused(cli, guide, hs):
    write_tif("a.tif", guide[0], grid(10))
    write_tif("b.tif", guide[1], grid(10) * rasterio.Affine.rotation(5))
    run = "sharpen", hs, "--pan", "a.tif", "--pan", "b.tif", "-o", "out.tif"
    cli(*run).refused("differ in CRS or orientation")
