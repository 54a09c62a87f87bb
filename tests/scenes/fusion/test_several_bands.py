"""Guides of several bands: curves, local gains, noise, shifts between the bands, and the
baseline."""

import numpy as np
import pytest
from scipy import ndimage

import rhopnn
import simulation
from samples import noise, read, rmse

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
LOCAL, RATIO = {"method": "local-gain"}, 3
AS_PUBLISHED = {"method": "glp-fs", "register": "off", "mtf_gain": 0.3}


@pytest.fixture(scope="module")
def maps():
    return simulation.abundances((150, 150))


def observed(truth):
    centres = 1 + RATIO * np.arange(truth.shape[1] // RATIO)
    return np.stack([simulation.observe(band, centres, centres, 0.494 * RATIO) for band in truth])


def against_the_baseline(truth, guide, hs=None, **options):
    hs = observed(truth) if hs is None else hs
    ours, theirs = (rhopnn.sharpen(hs, guide, **kind) for kind in (LOCAL | options, AS_PUBLISHED))
    return rmse(ours, truth) / rmse(theirs, truth)


def test_detail_follows_a_curved_function_of_the_guides_colour(maps):
    red, infrared = maps[:2]
    truth = 1000 * np.stack([red, infrared, 5 * (infrared - red) ** 2, np.maximum(red, infrared)])
    assert against_the_baseline(truth, maps[:2]) < 0.5


def test_the_gain_on_each_band_follows_the_place(maps):
    eastwards = np.linspace(-1, 1, 150)
    truth = 1000 * np.stack([maps[0], 2 + eastwards * maps[1] + eastwards[:, None] * maps[2]])
    assert against_the_baseline(truth, maps[:3]) < 0.5


def test_a_band_that_the_guide_says_nothing_of_gets_no_false_detail(maps):
    truth = 1000 * np.stack([maps[0], maps[3]])
    ours, plain = (
        rhopnn.sharpen(observed(truth), maps[:3], **o)[1] for o in (LOCAL, {"method": "exp"})
    )
    assert rmse(ours, truth[1]) < 0.97 * rmse(plain, truth[1])


def test_noise_in_two_nearly_equal_bands_is_not_taken_for_detail(maps):
    guide = np.stack([maps[0], maps[0] + 0.05 * maps[1]]) + 0.005 * noise((2, 150, 150))
    assert against_the_baseline(1000 * maps[1:2], guide) < 0.6


def test_fine_colour_that_the_cube_shows_too_is_not_taken_for_noise(maps):
    grain = 0.01 * noise((2, 150, 150))
    truth = 1000 * np.stack([maps[0] + grain[0], maps[0] + grain[1], maps[0] + 0.05 * maps[1]])
    fused = rhopnn.sharpen(observed(truth), truth, **LOCAL)
    assert rmse(fused, truth) < 0.1 * 1000 * grain.std()


def test_more_guide_bands_keep_more_components():
    layers = np.concatenate([simulation.abundances((120, 120), seed) for seed in range(4)])
    truth = np.tensordot(300 * np.random.default_rng(0).normal(size=(40, 16)), layers, 1) + 9000
    counts = [
        len(
            rhopnn.sharpen(
                observed(truth), guide, output="o.tif", overwrite=True, bands=[1], **LOCAL
            ).components
        )
        for guide in (truth[0], truth[:10])
    ]
    assert counts == [8, 16]


@pytest.mark.parametrize("covered", [True, False])
def test_the_guides_bands_are_lined_up_and_evaluate_follows(maps, covered):
    smooth = ndimage.gaussian_filter(maps, (0, 1.2, 1.2))  # so that a shift loses little
    cube = np.tensordot(simulation.spectra(np.linspace(450, 2300, 20)), smooth, 1)
    truth, bands = cube if covered else cube[10::4], cube[[0, 2, 3, 5]]
    shifts = [(0, 0), (0.4, -0.2), (0, 0), (-0.3, 0.35)]
    guide = np.stack(
        [ndimage.shift(b, by, mode="nearest") for b, by in zip(bands, shifts, strict=True)]
    )
    hs, inner = observed(truth), np.s_[:, 9:-9, 9:-9]
    result = rhopnn.sharpen(hs, guide, output="out.tif", **LOCAL)
    np.testing.assert_allclose(result.guide_shifts, shifts, atol=0.06)
    usual = rhopnn.sharpen(hs, bands, output="usual.tif", **LOCAL)
    ignored = rhopnn.sharpen(hs, guide, register="off", **LOCAL)
    assert (usual.guide_shifts, result.shift) == ([], pytest.approx((0, 0), abs=0.05))
    errors = [rmse(x[inner], truth[inner]) for x in (read("usual.tif"), read("out.tif"), ignored)]
    assert errors[1] - errors[0] < 0.25 * (errors[2] - errors[0])
    assert rhopnn.evaluate("out.tif", hs, guide).e_max == pytest.approx(result.e_max, abs=2e-3)


def test_the_baseline_under_several_bands_is_glp_hs(maps):
    truth = 1000 * np.stack([maps[0] * maps[1], 0.2 * maps[3] + maps[2]])
    hs, guide = observed(truth), maps[:3]
    reduced = observed(guide)
    columns = np.c_[reduced.reshape(3, -1).T, np.ones(hs[0].size)]
    gains = np.linalg.lstsq(columns, hs.reshape(2, -1).T, rcond=None)[0][:3].T
    plain, blurred = (
        rhopnn.sharpen(x, guide, method="exp", register="off", mtf_gain=0.3) for x in (hs, reduced)
    )
    expected = plain + np.tensordot(gains, guide - blurred, 1)
    np.testing.assert_allclose(rhopnn.sharpen(hs, guide, **AS_PUBLISHED), expected, atol=0.2)
