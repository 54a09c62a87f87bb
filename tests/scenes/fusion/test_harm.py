"""No pair is harmed: the bound can only help, and a run checks its own result."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import real_pairs
import rhopnn
import simulation
from rhopnn_scenes.fusion.rendering.mixer import Mixer
from samples import grid, in_a_process, noise, read, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
LOCAL = {"method": "local-gain"}


def sharpened(hs, guide, **options):
    result = rhopnn.sharpen(hs, guide, output="out.tif", overwrite=True, **LOCAL | options)
    return read("out.tif", masked=True), result


@pytest.mark.parametrize("name", ["HARV", "MLBS_6", "MLBS_26", "OSBS_11", "spain_trees"])
def test_a_real_pair_is_not_harmed(real_data, name):
    bands = {"HARV": range(1, 427, 7), "spain_trees": None}.get(name, range(1, 369, 24))
    harm = real_pairs.measure(*real_pairs.pairs(real_data)[name], no_tune=True, bands=bands)
    assert not harm.found, harm[1:]
    if name == "spain_trees":  # by cross-correlation, about two of its pixels on each axis
        assert harm.result.shift == pytest.approx((8, -6), abs=1.5)


@given(
    gain=st.sampled_from([0.05, 0.3, 0.55, 0.8]),
    stated=st.sampled_from(["auto", 0.1, 0.3]),
    guide=st.sampled_from(["right", "wrong", "noise", "constant", "bands"]),
    outlier=st.sampled_from([None, 0, -9999, 6e4, 1e9]),
    gaps=st.sampled_from([0, 0.05, 0.4]),
    seed=st.integers(0, 99),
)
def test_any_pair_gives_finite_bands_no_further_off_than_interpolation(
    gain, stated, guide, outlier, gaps, seed
):
    pair, random = (
        simulation.pair((18, 20), 3, 3, gain=gain, seed=seed),
        np.random.default_rng(seed),
    )
    hs = np.where(random.random(pair.hs.shape) < gaps, np.nan, pair.hs / 50).astype("f4")
    if outlier is not None:
        hs[seed % 3 :, seed % 18, seed % 20] = outlier
    guides = {
        "right": pair.pan,
        "wrong": pair.pan[::-1, ::-1],
        "noise": noise(pair.pan.shape, seed),
        "constant": np.ones_like(pair.pan),
        "bands": pair.truth[::-1, ::-1],
    }
    fused, result = sharpened(hs, guides[guide], mtf_gain=stated, src_nodata="none")
    assert np.isfinite(fused.compressed()).all()
    assert (~fused.mask).mean() == pytest.approx(np.isfinite(hs).mean(), abs=0.05)
    assert result.e_max <= 1
    assert all(band.e <= 0.65 or band.flag in ("floor", "unmet") for band in result.bands)


@pytest.mark.parametrize("output", ["out.tif", "out.vrt"])
def test_a_hot_pixel_that_is_kept_as_data_keeps_the_mean_and_gives_no_negative_value(output):
    pair = simulation.pair((24, 24), 3, 3)
    hs = pair.hs / np.float32(100)
    hs[:, 10, 10] = 60000
    result = rhopnn.sharpen(hs, pair.pan, output=output, no_tune=True, src_nodata="none")
    assert all(band.e <= min(band.e_network, 1) for band in result.bands)
    assert read(output).min() >= 0
    assert read(output).mean((1, 2)) == pytest.approx(hs.mean((1, 2)), abs=0.02 * hs.std().item())
    assert rhopnn.evaluate(output, hs, pair.pan).e_max == pytest.approx(result.e_max, abs=0.01)
    assert {band.flag for band in result.bands} <= {"floor", "interpolated"}


def test_a_fill_value_under_a_mask_spares_the_ground_far_from_it():
    pair, cloud = simulation.pair((32, 40), 3, 3), np.zeros((32, 40), bool)
    hs = pair.hs / np.float32(1e5)
    hs[:, 10, 10], cloud[4:20, 4:20] = -9999, True
    far = np.s_[:, 80:, 96:]
    fused, plain = (
        sharpened(hs, pair.pan, mask=cloud)[0],
        sharpened(pair.hs, pair.pan, method="exp"),
    )
    assert rmse(1e5 * fused[far], pair.truth[far]) < 0.8 * rmse(plain[0][far], pair.truth[far])


@pytest.mark.parametrize("gain", [0.1, 0.55])
@pytest.mark.parametrize("other", [0.5, 1])
def test_the_gain_is_found_under_a_guide_that_shows_other_ground(gain, other):
    pair = simulation.pair((40, 40), 4, 3, gain=gain)
    fused, result = sharpened(pair.hs, (1 - other) * pair.pan + other * pair.pan[::-1, ::-1])
    plain = sharpened(pair.hs, pair.pan, method="exp")[0]
    safe = max(gain, 0.45) if other == 1 else gain  # a wholly wrong guide cannot prove a blur
    assert (result.mtf_gain, result.mtf_gain_is_rough) == (pytest.approx(safe, rel=0.3), True)
    assert rmse(fused, pair.truth) < (1.03 if other == 1 else 1) * rmse(plain, pair.truth)


@pytest.mark.parametrize("seed", range(4))
def test_a_guide_of_other_ground_gives_no_geometry(seed):
    hs, guide = (simulation.pair((24, 24), 8, 3, seed=s) for s in (seed, seed + 10))
    result = sharpened(hs.hs, guide.pan)[1]
    assert (result.shift, result.field, result.scatter) == ((0, 0), None, None)
    assert "fits badly" in result.verdict.lines[1]
    assert "same ground" in result.verdict.advice


def test_ground_without_the_guides_detail_does_not_ripple():
    pair, hidden = simulation.pair((40, 40), 3, 3, gain=0.6), np.zeros((40, 40), bool)
    hidden[:, 16:] = True
    fused = sharpened(pair.hs, pair.pan, mask=hidden, mtf_gain=0.3)[0]
    shares = [real_pairs.nyquist_share(x[..., 60:], 3) for x in (fused, pair.truth)]
    assert shares[0] < 1.1 * shares[1]


@pytest.mark.parametrize(("down", "across", "cut"), [(2, 2, 0), (1, 3, 1), (1.5, 1.5, 0)])
@pytest.mark.parametrize("on_a_map", [False, True])
def test_a_repeated_pixel_is_one_measurement(down, across, cut, on_a_map):
    pair = simulation.pair((20, 24), 3, 6)
    rows, columns = (
        ((np.arange(n * k) + 0.5) / k).astype(int) for n, k in ((20, down), (24, across))
    )
    inputs = pair.hs[:, rows][..., columns], pair.pan
    if on_a_map or down != across:
        place = grid(1, cut * 6 / across) * grid(1).scale(6 / across, 6 / down)
        inputs = (
            write_tif("hs.tif", inputs[0][..., cut:], place),
            write_tif("g.tif", pair.pan, grid(1)),
        )
    usual = sharpened(pair.hs, pair.pan)[0]
    fused, result = sharpened(*inputs)
    assert result.repeats == pytest.approx((down, across), abs=0.01)
    assert result.ratio == pytest.approx(3 / down + 3 / across)
    assert rmse(fused, pair.truth) < 1.03 * rmse(usual, pair.truth)
    assert rhopnn.evaluate("out.tif", *inputs).e_max == pytest.approx(result.e_max, abs=0.01)


def test_smooth_ground_in_few_counts_is_not_taken_for_repeats():
    ground = ndimage.gaussian_filter(noise((120, 120)), 9)
    guide = np.rint(100 + 6 * ground / ground.std()).astype(np.uint8)
    assert sharpened(guide[None, 1::3, 1::3], guide)[1].repeats is None


RUINS = {
    "not finite": lambda smooth: smooth * np.nan,
    "bias": lambda smooth: smooth + 0.3,
    "waves": lambda smooth: smooth + 2 * np.float32(-1) ** np.indices(smooth.shape).sum(0, "f4"),
}


@pytest.mark.parametrize("ruin", RUINS)
def test_a_ruined_band_falls_back_to_interpolation_and_says_so(ruin, monkeypatch):
    pair, mix = simulation.pair((20, 20), 3, 3), Mixer.draft

    def draft(self, position, band):
        made = mix(self, position, band)
        smooth = RUINS[ruin](made.sharp.smooth) if position == 1 else made.sharp.smooth
        return made._replace(sharp=made.sharp._replace(smooth=smooth))

    monkeypatch.setattr(Mixer, "draft", draft)
    with pytest.warns(rhopnn.RhopnnWarning, match=r"band\(s\) 2: made without the guide's detail"):
        fused, result = sharpened(pair.hs, pair.pan, gamma=0.65 if ruin == "not finite" else 10)
    plain = sharpened(pair.hs, pair.pan, method="exp")[0]
    assert [band.flag for band in result.bands] == [None, "interpolated", None]
    assert rmse(fused[1], pair.truth[1]) <= rmse(plain[1], pair.truth[1]) * 1.001
    assert any(line.startswith("Band(s) 2: made without") for line in result.verdict.lines)


def test_the_verdict_opens_the_report_and_counts_the_guides_mask():
    pair = simulation.pair((24, 24), 3, 3)
    hs, pan = write_tifs(pair, 3)
    hidden = np.zeros(pair.pan.shape, np.uint8)
    hidden[:, 18:] = 1
    mask = write_tif("mask.tif", hidden, grid(5))
    flags = "--pan-mask", mask, "--no-tune", "--report", "r.html"
    made = in_a_process("sharpen", hs, "--pan", pan, "-o", "o.tif", *flags)
    verdict = made["verdict"]
    assert (made["excluded"], verdict["detail_share"]) == pytest.approx((0.75, 0.25), abs=0.02)
    assert (verdict["bound_held"], verdict["guide_fit"]) == (True, made["guide_fit"])
    assert "--quality" in verdict["advice"]
    opening = Path("r.html").read_text().split("<h2>")[0].replace("&#39;", "'")
    assert re.findall("<li>(.*?)</li>", opening) == verdict["lines"]
