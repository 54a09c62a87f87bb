"""What an analyst needs of the spectra: no raised noise, no zeros, and a known error."""

import json
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy import io, ndimage

import rhopnn
import simulation
import spectra
from samples import RHOPNN, grid, read, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


@pytest.fixture
def noisy():
    """The last four of 24 bands are drowned in noise."""
    pair = simulation.pair((30, 30), 24, 3)
    sizes = np.repeat([1, 600], [20, 4])[:, None, None]
    cube = np.random.default_rng(0).normal(pair.hs + 5000.0, sizes).astype("f4")
    return cube, pair.pan, pair.truth + 5000


@pytest.mark.parametrize("options", [{"no_tune": True}, {"no_tune": True, "components": "all"}])
def test_a_band_of_noise_is_left_alone_unless_the_bound_is_strict(noisy, options):
    spared = rhopnn.sharpen(*noisy[:2], output="spared.tif", **options)
    strict = rhopnn.sharpen(*noisy[:2], output="strict.tif", strict_bound=True, **options)
    assert [band.flag for band in spared.bands] == [None] * 20 + ["noisy"] * 4
    assert all(0.65 < band.e < 1.05 for band in spared.bands[20:])
    assert (spared.e_max <= 0.65, spared.verdict.bound_held) == (True, True)
    assert "Band(s) 21-24: left above" in " ".join(spared.verdict.lines)
    assert max(band.e for band in strict.bands) <= 0.65
    errors = [rmse(read(f"{name}.tif")[20:], noisy[2][20:]) for name in ("spared", "strict")]
    assert errors[0] < 0.9 * errors[1]
    scored = rhopnn.evaluate("spared.tif", *noisy[:2])
    assert [band.flag for band in scored.bands] == [band.flag for band in spared.bands]
    assert scored.e_max == pytest.approx(spared.e_max, abs=1e-3)


def test_the_noise_gain_is_that_of_the_pixels(noisy):
    result = rhopnn.sharpen(*noisy[:2], output="strict.tif", no_tune=True, strict_bound=True)
    plain = rhopnn.sharpen(*noisy[:2], method="exp")
    measured = rmse(read("strict.tif")[-1], noisy[2][-1]) / rmse(plain[-1], noisy[2][-1])
    assert result.bands[-1].noise_gain == pytest.approx(measured, rel=0.2)
    assert measured > 1.2


@pytest.mark.parametrize("is_strict", [False, True])
def test_a_stream_follows_the_same_rule(noisy, is_strict):
    rhopnn.sharpen(*noisy[:2], no_tune=True, save_bundle="b.safetensors")
    with rhopnn.Session("b.safetensors", strict_bound=is_strict) as session:
        stream = session.stream([noisy[:2]])
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            assert len([*stream]) == 2
    assert sum("21-24 are noisy" in str(one.message) for one in said) == (not is_strict)
    assert (stream.health.noisy, stream.health.faults) == ([21, 22, 23, 24] * (not is_strict), [])
    assert stream.errors.max() <= (0.65 if is_strict else 1.05)


def test_neither_dark_water_nor_a_guide_of_noise_is_harmed():
    pair = simulation.pair((24, 24), 6)
    scene = {"I_MS_LR": pair.hs, "I_GT": pair.truth}
    scene = {key: np.moveaxis(x, 0, -1) for key, x in scene.items()} | {"I_PAN": pair.pan}
    for hard in (spectra.dark_water(seed=2), spectra.under_noise(scene)):
        assert spectra.over_interpolation(hard, Path()) < 1.05


@pytest.mark.parametrize("output", ["out.tif", "out.vrt"])
def test_real_shadows_stay_above_zero(real_data, output):
    cube, photo = (real_data / f"neon/OSBS_9_{name}.tif" for name in ("cube", "photo"))
    rhopnn.sharpen(cube, photo, output=output, no_tune=True, bands=[56])
    assert (read(output) <= 0).mean() < 0.001


def test_what_the_floor_still_cuts_is_counted_and_said():
    pair = simulation.pair((24, 24), 2, 3)
    cube = (pair.hs - pair.hs.min((1, 2), keepdims=True) + 1).astype("u2")
    result = rhopnn.sharpen(cube, pair.pan, output="out.tif", method="local-gain", components="all")
    shares = (read("out.tif") == 0).mean((1, 2))
    assert [band.floored for band in result.bands] == pytest.approx(shares)
    assert shares.max() > 0.001
    assert "cut off" in " ".join(result.verdict.lines)
    assert result.verdict.advice != "Nothing needs attention."


@pytest.mark.parametrize("options", [{"bounds": (30, 30, 60, 60)}, {"src_nodata": 0}])
def test_ground_without_output_is_not_counted_as_cut_off(options):
    pair = simulation.pair((30, 30), 2, 3)
    pair.hs[:, :5] *= "bounds" in options
    result = rhopnn.sharpen(pair.hs, pair.pan, output="out.tif", no_tune=True, **options)
    assert [band.floored for band in result.bands] == [0, 0]


def test_a_photos_bright_soil_is_no_cloud(real_data):
    with np.load(real_data / "spain_trees/bright_soil.npz") as pair:
        images = pair["cube"], np.moveaxis(pair["photo"], -1, 0)
    rhopnn.sharpen(*images, no_tune=True, quality="q.tif")
    assert (read("q.tif") < 50).mean() < 0.02


def test_the_expected_error_is_calibrated_and_listed(cli):
    pair = simulation.pair((30, 32), 5)
    pair.hs[1, 3:6, 4:8] = 0
    flags = "--no-tune", "--src-nodata", 0, "--stac", "--datetime", "2024-06-01T10:30:00Z"
    hs, pan = write_tifs(pair)
    more = "--uncertainty", "u.tif", "--report", "r.html", "--json"
    made = json.loads(cli("sharpen", hs, "--pan", pan, "-o", "out.tif", *flags, *more).out)
    with rasterio.open("u.tif") as file, rasterio.open(hs) as cube:
        assert (file.transform, file.crs, file.shape) == (cube.transform, cube.crs, cube.shape)
        deviations, tags = file.read(), file.tags()
    assert (np.isnan(deviations) == (pair.hs == 0)).all()
    within = abs(read("out.tif") - pair.truth) < 2 * deviations.repeat(6, 1).repeat(6, 2)
    assert 0.85 < within.mean() < 0.995
    for key in ("expected_error", "guide_fit", "noise_gain"):
        assert json.loads(tags[f"RHOPNN_{key.upper()}"]) == [band[key] for band in made["bands"]]
    overall = np.sqrt(np.nanmean(deviations**2, axis=(1, 2)))
    assert [band["expected_error"] for band in made["bands"]] == pytest.approx(overall, rel=1e-4)
    assert "u.tif" in json.loads(Path("out.stac.json").read_text())["assets"]["uncertainty"]["href"]
    assert 'id="expected"' in Path("r.html").read_text()
    cli("sharpen", hs, "--pan", pan, "-o", "two.tif", "--uncertainty", "u.tif").refused("exists")
    cli("sharpen", hs, "--pan", pan, "-o", "two.tif", "--uncertainty", "u.png").refused("GeoTIFF")


@pytest.mark.parametrize("shift", [(0, 2), (-5, 4)])
def test_the_output_can_lie_where_the_cube_does(shift):
    pair, inner = simulation.pair((30, 30), 4, 3), np.s_[:, 12:-12, 12:-12]
    hs = write_tif("hs.tif", pair.hs, grid(30))
    pan = write_tif("pan.tif", np.roll(pair.pan, shift, (0, 1))[None], grid(10))
    lined_up = rhopnn.sharpen(pair.hs, pair.pan, no_tune=True)
    options = {"no_tune": True, "align_to": "cube", "save_bundle": "b.safetensors"}
    result = rhopnn.sharpen(hs, pan, output="out.tif", **options)
    assert result.shift == rhopnn.Bundle.load("b.safetensors").shift
    assert result.shift == pytest.approx(shift, abs=0.1)
    errors = [rmse(x[inner], pair.truth[inner]) for x in (read("out.tif"), lined_up)]
    assert errors[0] < 1.05 * errors[1]
    assert not read("out.tif", masked=True).mask.any()
    assert rhopnn.evaluate("out.tif", hs, pan).e_max == pytest.approx(result.e_max, abs=1e-3)


def test_a_field_moves_the_guide_too():
    pair, inner = simulation.pair((40, 40), 4), np.s_[:, 20:-20, 20:-20]
    y, x = np.indices(pair.pan.shape)
    bent = ndimage.map_coordinates(pair.pan, (y, x + 3 * np.sin(y / 40)), mode="nearest")
    moved, kept, lined_up = (
        rmse(rhopnn.sharpen(pair.hs, pan, no_tune=True, align_to=to)[inner], pair.truth[inner])
        for pan, to in ((bent, "cube"), (bent, "guide"), (pair.pan, "guide"))
    )
    assert moved < min(1.2 * lined_up, 0.7 * kept)


def test_another_tools_cube_is_scored_alike_or_a_warning_says_so():
    pair = simulation.pair((30, 30), 4, 3, offset=(2.0, 0.2), gain=0.2)
    own = rhopnn.sharpen(pair.hs, pair.pan, output="out.tif", no_tune=True)
    with pytest.warns(rhopnn.RhopnnWarning, match="records no geometry"):
        assert rhopnn.evaluate(read("out.tif"), pair.hs, pair.pan).e_max > 2 * own.e_max
    fair = rhopnn.evaluate(read("out.tif"), pair.hs, pair.pan, register="auto")
    assert fair.e_max == pytest.approx(own.e_max, rel=0.02)


@pytest.mark.parametrize("is_useful", [True, False])
def test_validate_says_whether_sharpening_helps(is_useful):
    pair = simulation.pair((60, 60), np.array([500.0, 665, 850]), 3)
    guide = pair.pan if is_useful else np.random.default_rng(0).permuted(pair.pan)
    scene = {"I_MS_LR": np.moveaxis(pair.hs, 0, -1), "I_PAN": guide}
    io.savemat("scene.mat", scene | {"wavelengths": pair.wavelengths})
    command = [*RHOPNN, "validate", "scene.mat", "--no-tune", "--json"]
    found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert (found["ratio"], found["index"]["bands"]) == (3, [3, 2])
    assert (found["times_interpolation"] < 0.7) == is_useful
    assert (found["index"]["rhopnn"] < 0.8 * found["index"]["interpolation"]) == is_useful
    rhopnn.degrade("scene.mat", output="wald.mat")
    truth = np.moveaxis(io.loadmat("wald.mat")["I_GT"], -1, 0)
    plain = rhopnn.sharpen("wald.mat", method="exp", register="off")
    expected = [rmse(*bands) for bands in zip(plain, truth, strict=True)]
    assert [band["interpolation"] for band in found["bands"]] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("index", ["1", "2,2", "1,9", "850nm,2000nm", "red,nir"])
def test_validate_refuses_an_index_that_the_cube_lacks(cli, scene, index):
    cli("validate", scene, "--index", index).refused("--index")
