"""Clouds, changed ground, gaps and stripes: found unaided, and kept from harming other ground."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import io, ndimage

import rhopnn
import simulation
import troubles
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.registration.stages import Registration, register, useless_guide
from rhopnn_scenes.scene.scene import Trouble
from rhopnn_scenes.settings import Settings
from samples import grid, in_a_process, noise, read, rmse, write_tif
from troubles import SHIFT, Troubled, error

LOCAL = {"method": "local-gain"}


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((56, 56), np.linspace(450, 2300, 24).round(), troubles.RATIO)


@pytest.fixture(scope="module")
def clean(ground):
    return Troubled.clean(ground.truth, ground.pan[None])


def sharpened(pair, **options):
    result = rhopnn.sharpen(
        pair.hs(), pair.guide, output="o.tif", overwrite=True, **LOCAL | options
    )
    return read("o.tif"), result


@pytest.mark.parametrize("kind", troubles.KINDS, ids=lambda kind: kind.__name__)
def test_trouble_spares_other_ground_and_the_registration(ground, clean, kind):
    pair = kind(clean)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rhopnn.RhopnnWarning)
        fused, result = sharpened(pair)
    usual, plain = sharpened(clean)[0], sharpened(clean, method="exp")[0]
    spared, touched = pair.spared(), pair.touched()
    assert (result.shift, result.field) == (pytest.approx(SHIFT, abs=0.15), None)
    assert error(fused, ground.truth, spared) < 1.15 * error(usual, ground.truth, spared)
    if touched.any():
        assert error(fused, ground.truth, touched) < error(plain, ground.truth, touched)


@pytest.mark.parametrize(("in_cube", "in_guide"), [(0.05, 0), (0, 0.03), (0.1, 0.1)])
def test_scattered_gaps_neither_hide_a_shift_nor_make_a_field(clean, in_cube, in_guide):
    random, hs, guide = np.random.default_rng(0), clean.hs(), clean.guide.copy()
    hs[:, random.random(hs.shape[1:]) < in_cube] = np.nan
    guide[random.random(guide.shape) < in_guide] = np.nan
    result = rhopnn.sharpen(hs, guide, output="out.tif", bands=[1], **LOCAL)
    assert (result.shift, result.field) == (pytest.approx(SHIFT, abs=0.1), None)
    assert result.guide_fit > 0.7


def test_the_quality_raster_marks_the_clouds_and_the_report_shows_it(clean):
    pair = troubles.cloudy_guide(clean)
    hs, guide = write_tif("hs.tif", pair.hs(), grid(30)), pair.guide.copy()
    guide[:, :5, :7] = np.nan
    inputs = hs, "--pan", write_tif("pan.tif", guide, grid(10)), "--bands", "1-3", "--no-tune"
    made = in_a_process(
        "sharpen", *inputs, "-o", "o.tif", "--quality", "q.tif", "--report", "r.html"
    )
    (quality,), thick = read("q.tif", masked=True), pair.guide[0] > 2.5 * clean.guide.mean()
    assert rhopnn.info("q.tif")["transform"] == rhopnn.info("o.tif")["transform"]
    assert np.array_equal(quality.mask, np.isnan(guide[0]))
    assert (quality[thick].mean() < 15, quality[pair.spared()].mean() > 97) == (True, True)
    assert (made["quality"], 0.1 < made["excluded"] < 0.5) == ("q.tif", True)
    assert "A map of where the guide gave detail" in Path("r.html").read_text()


def test_a_cloud_in_the_guide_leaves_no_ghost(ground, clean):
    guide, area = clean.guide.copy(), np.s_[:, 50:110, 50:110]
    guide[area] = 3 * guide.mean() + guide.std() * noise(guide[area].shape)
    fused, core = sharpened(replace(clean, guide=guide))[0][5], np.s_[56:104, 56:104]
    grain, detail = (x - ndimage.gaussian_filter(x, 1) for x in (guide[0], fused))
    assert abs(np.corrcoef(grain[core].ravel(), detail[core].ravel())[0, 1]) < 0.05


@pytest.mark.parametrize(("method", "share"), [("local-gain", 100), ("glp-fs", 100), ("exp", 0)])
def test_a_clean_pair_has_no_trouble_even_with_a_material_that_both_images_show(
    ground, method, share
):
    truth, pan, roof = ground.truth.copy(), ground.pan.astype("f4"), np.s_[80:89, 90:99]
    truth[(slice(None), *roof)], pan[roof] = np.linspace(300, 9000, 24)[:, None, None], 9000
    _, result = sharpened(Troubled.clean(truth, pan[None]), quality="q.tif", method=method)
    assert (result.excluded, result.striped_bands) == (0, [])
    assert np.unique(read("q.tif")).tolist() == [share]


@pytest.mark.parametrize("axis", [1, 2])
def test_stripes_are_named_and_taken_out(ground, clean, axis):
    hs = clean.hs() + 5 * noise(clean.hs().shape)
    usual = rhopnn.sharpen(hs, clean.guide, **LOCAL)
    hs[7] += np.expand_dims(25 * noise(56), 2 - axis)
    result = rhopnn.sharpen(hs, clean.guide, output="out.tif", **LOCAL)
    assert (result.striped_bands, result.e_max <= 0.65) == ([8], True)
    assert rmse(read("out.tif")[7], usual[7]) < 0.6 * 25


def test_too_little_ground_is_named_with_what_was_skipped():
    pair = simulation.pair((9, 10), 8)
    with pytest.warns(rhopnn.RhopnnWarning, match="too few to look for its shift.*spectrometers"):
        rhopnn.sharpen(pair.hs, pair.pan, **LOCAL)


@pytest.fixture(scope="module")
def airport(real_data):
    stored = io.loadmat(real_data / "aviris_la/abu-airport-1.mat")["data"]
    truth = np.moveaxis(stored[:99, :99].astype("f4"), -1, 0)
    guide = np.stack([truth[first : first + 6].mean(axis=0) for first in (6, 14, 26, 45)])
    return Troubled.clean(truth[::4], guide)


def test_faint_clouds_are_found_beside_plain_ones_on_real_ground(airport):
    hs = troubles.cloudy_cube(airport).hs()
    change = abs(hs / airport.hs() - 1).mean(axis=0)
    excluded = register(open_scene(hs, airport.guide), Settings()).excluded(np.s_[0:33, 0:33])
    assert excluded[change > 0.03].mean() > 0.9
    assert excluded[change < 1e-3].mean() < 0.05


def test_a_glint_that_both_images_show_is_kept_in_a_cloudy_scene(ground):
    truth, pan = ground.truth.astype("f4"), ground.pan.astype("f4")
    spared = troubles.cloudy_cube(Troubled.clean(truth, pan[None])).spared()
    row, column = np.unravel_index(ndimage.distance_transform_edt(spared).argmax(), pan.shape)
    glint = np.s_[row : row + 2, column : column + 2]
    truth[(slice(None), *glint)] *= 9
    pan[glint] *= 9.4
    pair = troubles.cloudy_cube(Troubled.clean(truth, pan[None]))
    scene = register(open_scene(pair.hs(), pair.guide), Settings())
    excluded = scene.excluded(np.s_[0:56, 0:56])
    assert excluded.mean() > 0.1
    assert not excluded[row // 3 - 1 : row // 3 + 2, column // 3 - 1 : column // 3 + 2].any()


def test_a_mask_that_misses_the_fringe_of_its_clouds_does_no_harm(airport):
    pair = troubles.cloudy_cube(airport)
    fused, result = sharpened(pair, mask=pair.in_cube[1::3, 1::3])
    unmasked, truth, spared = sharpened(pair)[0], airport.seen, pair.spared()
    assert result.shift == pytest.approx(SHIFT, abs=0.03)
    assert error(fused, truth, spared) < 1.02 * error(unmasked, truth, spared)


def test_a_gap_in_one_band_lets_no_cloud_of_the_guide_through(clean):
    hs, guide, area = clean.hs()[[2, 12]], clean.guide.copy(), np.s_[:, 50:110, 50:110]
    guide[area] = 3 * guide.mean() + guide.std() * noise(guide[area].shape)
    hs[0, 20:34:4, 20:34:4] = np.nan
    rhopnn.sharpen(hs, guide, output="o.tif", quality="q.tif", **LOCAL)
    assert read("q.tif")[0, 60:100, 60:100].max() == 0


def test_clear_ground_beside_a_cloud_gets_the_guide_back(airport):
    """A cloud spoils the detail all around it, but the brightness only where it lies."""
    pair = troubles.cloudy_guide(airport)
    scene = register(open_scene(pair.hs(), pair.guide), Settings())
    wrong = scene.excluded(np.s_[0:33, 0:33], Trouble.WRONG)
    far = ndimage.distance_transform_edt(~pair.in_guide)[1::3, 1::3] > 5
    assert wrong[pair.in_guide[1::3, 1::3]].mean() > 0.7
    assert wrong[far].mean() < 0.042


@pytest.mark.parametrize(("misfit", "kept"), [(0.05, SHIFT), (0.5, (0, 0))])
def test_a_well_measured_shift_is_kept_though_clouds_spoil_the_guides_fit(clean, misfit, kept):
    scene = open_scene(clean.hs(), clean.guide).with_geometry(shift=SHIFT, misfit=misfit)
    useless_guide(work := Registration(replace(scene, guide_fit=0.15), Settings()))
    assert work.scene.geometry.shift == kept
