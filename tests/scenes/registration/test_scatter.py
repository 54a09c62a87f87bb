"""Cubes that were resampled onto a map, and detail that must not ring."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from scipy import ndimage

import products
import rhopnn
import simulation
from rhopnn_scenes.image.raster import from_array
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.registration.stages import with_scatter_again
from samples import QUICK, grid, in_a_process, noise, read, rmse, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
LOCAL, NEAREST, CUBIC = {"method": "local-gain"}, 0, 3


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((36, 40), np.linspace(450, 2300, 18).round(), 4)


def delivered(ground, order=NEAREST, degrees=17, **more):
    return simulation.on_a_map(ground.truth, 4, 1.5, order, degrees, **more)


def error(fused, ground):
    return rmse(fused[:, 8:-8, 8:-8], ground.truth[:, 8:-8, 8:-8])


@pytest.mark.parametrize(
    ("order", "degrees", "bend", "positions"),
    [(0, 17, 0, (0.23, 0.33)), (0, -38, 1, (0.2, 0.33)), (1, 9, 0, (0, 0.1)), (3, 25, 0, (0, 0.1))],
)
def test_a_resampled_cube_is_recognised_and_corrected(ground, order, degrees, bend, positions):
    hs = delivered(ground, order, degrees, bend=bend)
    result = rhopnn.sharpen(hs, ground.pan, output="out.tif", no_tune=True)
    assert positions[0] < result.scatter["position"] < positions[1]
    assert result.e_max <= 0.65 < result.e_plain_max or order
    baseline = rhopnn.sharpen(hs, ground.pan, method="glp-fs", register="off", mtf_gain=0.3)
    ignored = rhopnn.sharpen(hs, ground.pan, no_tune=True, register="off")
    assert error(read("out.tif"), ground) < 0.95 * error(ignored, ground)
    assert error(read("out.tif"), ground) < 0.9 * error(baseline, ground) or order == CUBIC


@pytest.mark.parametrize(("deviation", "guide_noise"), [(0, 0), (60, 0), (10, 150)])
def test_an_exact_cube_has_no_scatter_whatever_its_noise(ground, deviation, guide_noise):
    hs = ground.hs + deviation * noise(ground.hs.shape)
    guide = ground.truth[[0, 3, 6]] + guide_noise * noise((3, 144, 160), 1)
    result = rhopnn.sharpen(hs, guide, output="out.tif", bands=[2], **LOCAL)
    assert (result.scatter, result.e_plain_max) == (None, result.e_max)


def test_a_guide_that_is_no_mix_of_the_bands_is_not_taken_for_scatter(ground):
    other = simulation.pair((36, 40), 1, 4, seed=3).pan
    guide = 100 * (ground.pan / 100.0) ** 0.6 + 0.08 * other
    assert rhopnn.sharpen(ground.hs, guide, output="out.tif", bands=[2], **LOCAL).scatter is None


@pytest.mark.parametrize(
    "options",
    [
        {"register": "off"},
        {"preset": "paper", "config": QUICK | {"first_band_epochs": 0, "eta": 0}},
    ],
)
def test_register_off_and_the_paper_preset_leave_scatter_alone(ground, options):
    hs, more = delivered(ground), {} if "preset" in options else LOCAL
    assert (
        rhopnn.sharpen(hs, ground.pan, output="o.tif", bands=[2], **options, **more).scatter is None
    )


@pytest.mark.parametrize(("name", "flags"), [("o.tif", ()), ("o.hdr", ("--components", "all"))])
def test_evaluate_finds_both_errors_again_and_the_report_names_the_scatter(ground, name, flags):
    hs = delivered(ground)
    hs[:, 5:9, 20:24] = np.nan
    inputs = write_tif("hs.tif", hs, grid(20)), "--pan", write_tif("pan.tif", ground.pan, grid(5))
    Path("quick.toml").write_text("base_steps = 2")
    options = "--bands", "2,15", "--config", "quick.toml", "--report", "r.html", *flags
    made = in_a_process("sharpen", *inputs, "-o", name, *options)
    scored = in_a_process("evaluate", name, *inputs)
    for key in ("e", "e_plain"):
        expected = pytest.approx([band[key] for band in made["bands"]], abs=2e-3)
        assert [band[key] for band in scored["bands"]] == expected
    assert (scored["scatter"], made["e_max"] <= 0.65) == (made["scatter"], True)
    assert "HS pixels RMS from their places" in Path("r.html").read_text()
    plain = rhopnn.evaluate(name, "hs.tif", "pan.tif", register="off")
    assert plain.e_max == pytest.approx(made["e_plain_max"], rel=0.1)


def test_emits_lookup_table_says_where_each_cell_looked(pair):
    cube = products.write_emit(pair)
    with h5py.File(cube, "a") as file:
        rows, columns = (file[f"location/glt_{axis}"][()] - 1 for axis in "yx")
        lon, lat = (file.pop(f"location/{name}")[()][rows, columns] for name in ("lon", "lat"))
    hs = open_scene(cube, write_tif("pan.tif", pair.pan, grid(5))).hs
    true = np.array(~hs.transform * (lon, lat))[::-1] - 0.5 - np.indices(hs.shape)
    inner = np.s_[:, 17:30, 20:35]
    assert rmse(hs.looked.read([0, 1])[0][inner], true[inner]) < 0.25 * true[inner].std()


def test_a_product_that_states_its_resampling_needs_no_other_evidence(ground):
    folder = products.write_enmap(simulation.pair((20, 22), 6))
    (xml,) = folder.glob("*.XML")
    guide = write_tif("pan.tif", simulation.pair((20, 22), 6).pan, grid(5))
    assert rhopnn.sharpen(folder, guide, output="a.tif", **LOCAL).scatter is None
    stated = "<processing><imageResampling>Cubic_Convolution</imageResampling></processing>"
    xml.write_text(xml.read_text().replace("<specific>", stated + "<specific>"))
    scatter = rhopnn.sharpen(folder, guide, output="b.tif", **LOCAL).scatter
    assert (scatter["stated"], scatter["position"] < 0.03) == ("cubic", True)


def observed(truth, ratio):
    centres = [(ratio - 1) / 2 + ratio * np.arange(n // ratio) for n in truth.shape[1:]]
    return np.stack([simulation.observe(band, *centres, 0.494 * ratio) for band in truth])


@pytest.mark.parametrize("options", [{"no_tune": True}, LOCAL | {"components": "all"}])
@pytest.mark.parametrize("contrast", [0.5, -0.5])
def test_a_boat_that_only_the_cube_shows_stays_and_does_not_ring(ground, options, contrast):
    sea, boat = ground.truth[::3].copy(), np.zeros((144, 160))
    sea[:, 40:100, 50:110], boat[69:72, 80:83] = 3000, 1
    hs, guide = observed(sea + contrast * 3000 * boat, 4), sea[:2].mean(axis=0)
    found = (
        (rhopnn.sharpen(hs, guide, **options) - sea).mean(axis=0)[52:88, 62:98] / contrast / 3000
    )
    assert found.sum() == pytest.approx(boat.sum(), rel=0.1)
    assert -found.min() < 0.17 * found.max()


@pytest.mark.parametrize(("dtype", "offset"), [("f4", 0), ("i2", 0), ("u2", 1000)])
def test_a_band_with_no_negative_value_gives_none(ground, dtype, offset):
    truth = ground.truth[::3].copy()
    truth[:, 50:90, 60:110] = 3
    hs = observed(truth, 4) + offset
    hs[-1] -= 50 * (dtype != "u2")
    with rasterio.open(write_tif("hs.tif", hs.astype(dtype), grid(20)), "r+") as file:
        file.offsets = [-offset] * len(hs)
    result = rhopnn.sharpen(
        "hs.tif", write_tif("p.tif", truth[0], grid(5)), output="o.tif", no_tune=True
    )
    assert (read("o.tif")[:-1].min(), result.e_max <= 0.65) == (offset, True)
    assert read("o.tif")[-1].min() < 0 or dtype == "u2"  # that band has negative values of its own
    assert [band.clipped for band in result.bands] == [0] * len(hs)


def test_evaluate_finds_the_same_scatter_when_a_later_spectrometer_leads(ground):
    truth = np.concatenate([ground.truth, ground.truth[::-1] * 0.5 + ground.truth * 0.3])
    half = len(ground.truth)
    truth[:half] = np.roll(truth[:half], 2, axis=2)
    hs = simulation.on_a_map(truth, 4, 1.5, NEAREST, 17)
    guide = truth[half:].mean(axis=0)
    made = rhopnn.sharpen(hs, guide, output="out.tif", **LOCAL)
    assert (len(made.spectrometers), bool(made.scatter)) == (2, True)
    again = rhopnn.evaluate("out.tif", hs, guide)
    assert [band.e for band in again.bands] == pytest.approx([b.e for b in made.bands], abs=5e-3)


def test_the_places_that_a_product_states_are_taken_with_their_sign(ground):
    looked = np.random.default_rng(0).uniform(-0.4, 0.4, (2, *ground.hs.shape[1:])).astype("f4")
    places = 1.5 + 4 * (np.indices(looked.shape[1:]) + looked)
    blurred = ndimage.gaussian_filter(ground.truth, (0, 1.98, 1.98), mode="nearest")
    hs = np.array([ndimage.map_coordinates(band, places, mode="nearest") for band in blurred])
    scene = open_scene(hs, ground.pan)
    scene = replace(scene, hs=replace(scene.hs, looked=from_array(looked, "places")))
    found = with_scatter_again(scene).geometry.scatter.values.values[:2]
    assert rmse(found, looked) < 0.3 * looked.std()
