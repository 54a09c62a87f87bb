"""Masks that users give, and those that come with products."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from rasterio import warp

import products
import rhopnn
import simulation
from rhopnn_scenes.opening.pair import open_scene
from samples import CORNER, grid, in_a_process, noise, read, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
LOCAL = {"method": "local-gain"}
IN_CUBE, IN_GUIDE = np.s_[6:12, 9:17], np.s_[36:72, 54:102]  # the same ground


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((24, 28), 20)


def marked(shape, area, dtype="u1", value=1):
    mask = np.zeros(shape, dtype)
    mask[area] = value
    return mask


def masks_of(*inputs, **options):
    scene = open_scene(*inputs, **options)
    return [m and m.read([0])[0][0] > 0 for m in (scene.hs_mask, scene.guide_mask)]


@pytest.mark.parametrize("option", ["mask", "guide_mask"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: marked((24, 28), IN_CUBE, bool),
        lambda: marked((144, 168), IN_GUIDE, "f4", np.nan),
        lambda: marked((48, 56), np.s_[12:24, 18:34], "i2", -3),
        lambda: write_tif("m.tif", marked((24, 28), IN_CUBE), grid(30), nodata=0),
        lambda: write_tif("m.tif", np.ones((18, 24), "u1"), grid(10, 270, 180)),
        lambda: write_tif("m.tif", marked((2, 90, 90), np.s_[1, 16:28, 22:38]), grid(15, -60, -60)),
    ],
)
def test_a_mask_on_any_grid_marks_the_same_ground(ground, option, make):
    in_cube, in_guide = masks_of(*write_tifs(ground), **{option: make()})
    found, area = (in_cube, IN_CUBE) if option == "mask" else (in_guide, IN_GUIDE)
    assert np.array_equal(found, marked(found.shape, area, bool))


def test_a_mask_in_another_crs_marks_that_ground_and_little_more(ground):
    (lon,), (lat,) = warp.transform(32633, 4326, [CORNER[0] + 390], [CORNER[1] - 270])
    place = rasterio.Affine(1e-5, 0, lon - 2e-4, 0, -1e-5, lat + 2e-4)
    file = write_tif("m.tif", np.ones((40, 40), "u1"), place, crs="EPSG:4326")
    assert np.argwhere(masks_of(*write_tifs(ground), mask=file)[0]).tolist() == [
        [8, 12], [8, 13], [9, 12], [9, 13],
    ]  # fmt: skip


def test_a_mask_that_fits_nothing_is_refused_or_named(cli, ground):
    inputs = "sharpen", write_tifs(ground)[0], "--pan", "pan.tif", "--no-tune", "-o"
    np.save("odd.npy", np.ones((7, 30)))
    cli(*inputs, "o.tif", "--mask", "odd.npy").refused("odd.npy (7, 30) does not fit")
    write_tif("far.tif", np.ones((9, 9), "u1"), grid(30, 90_000))
    assert "masks nothing" in cli(*inputs, "o.tif", "--pan-mask", "far.tif").err
    cli(*inputs, "far.tif", "--mask", "far.tif", "--overwrite", "-q").refused("is also an input")
    write_tif("all.tif", np.ones((24, 28), "u1"), grid(30))
    assert "masks all of the scene" in cli(*inputs, "a.tif", "--mask", "all.tif").err
    assert rmse(read("a.tif"), ground.truth) < 0.6 * ground.truth.std()


def test_nothing_under_the_guides_mask_reaches_the_output(ground):
    spoilt, mask = ground.pan.copy(), marked(ground.pan.shape, IN_GUIDE)
    spoilt[IN_GUIDE] = 30_000 + 5000 * noise(spoilt[IN_GUIDE].shape)
    first, second = (
        rhopnn.sharpen(ground.hs, pan, pan_mask=mask, no_tune=True) for pan in (ground.pan, spoilt)
    )
    assert (np.ma.count_masked(first), abs(first - second.astype(int)).max() <= 1) == (0, True)
    plain, area = rhopnn.sharpen(ground.hs, spoilt, method="exp"), (slice(None), *IN_GUIDE)
    assert rmse(second[area], ground.truth[area]) < rmse(plain[area], ground.truth[area])


def test_the_cubes_masked_ground_leads_no_fit_but_gets_output(ground):
    write_tifs(ground)
    spoilt = ground.hs.copy()
    spoilt[:, 6:12, 9:17] = np.roll(ground.hs[::-1], 1, axis=2)[:, 6:12, 9:17]
    write_tif("spoilt.tif", spoilt, grid(30))
    write_tif("m.tif", marked((24, 28), IN_CUBE), grid(30))
    options = "--pan", "pan.tif", "--mask", "m.tif", "--no-tune", "--quality"
    first, second = (
        in_a_process("sharpen", f"{name}.tif", *options, f"q{name}.tif", "-o", f"o{name}.tif")
        for name in ("hs", "spoilt")
    )
    for key in ("shift", "mtf_gain", "guide_fit", "excluded"):
        assert first[key] == second[key]
    assert [c["share"] for c in first["components"]] == pytest.approx(
        [c["share"] for c in second["components"]]
    )
    assert (second["e_max"] <= 0.65, read("ospoilt.tif").min() > 0) == (True, True)
    assert read("qspoilt.tif")[0][IN_GUIDE].mean() < 3


def test_resuming_or_skipping_tells_masks_apart(ground):
    write_tifs(ground)
    Path("pairs.csv").write_text("hs,pan\nhs.tif,pan.tif\n")
    write_tif("m.tif", marked((24, 28), IN_CUBE), grid(30))
    statuses = [
        rhopnn.batch("pairs.csv", output="out", overwrite=True, **LOCAL, **options)[0]["status"]
        for options in ({}, {"mask": "m.tif"}, {"mask": "m.tif"})
    ]
    assert statuses == ["done", "done", "skipped"]


@pytest.mark.parametrize("packed", [False, True])
def test_enmaps_clouds_shadows_and_thick_cirrus_are_masked(pair, packed):
    folder, shape = products.write_enmap(pair), pair.hs.shape[1:]
    for row, (layer, value) in enumerate(
        [("CLOUD", 1), ("CLOUDSHADOW", 1), ("CIRRUS", 3), ("HAZE", 1), ("SNOW", 1)], 1
    ):
        mask = marked(shape, row, value=value) + marked(shape, 9) * (layer == "CIRRUS")
        write_tif(folder / f"{folder}-QL_QUALITY_{layer}.TIF", mask, grid(30))
    product = shutil.make_archive("p", "zip", base_dir=folder) if packed else folder
    guide = write_tif("pan.tif", pair.pan, grid(5))
    assert np.array_equal(masks_of(product, guide)[0], marked(shape, np.s_[1:4], bool))
    shares = [
        rhopnn.sharpen(product, guide, output="o.tif", overwrite=True, **LOCAL, **more).excluded
        for more in ({}, {"no_product_masks": True}, {"preset": "paper"})
    ]
    assert shares == [pytest.approx(3 / 14, abs=1e-3), 0, 0]


@pytest.mark.parametrize("on_a_map", [False, True])
def test_emits_mask_file_is_read_by_the_names_of_its_layers(pair, on_a_map):
    cube = products.write_emit(pair, with_arrays=not on_a_map)
    names = ["Water flag", "Cloud Flag", "AOD550", "Cirrus flag", "Aggregate Flag"]
    with h5py.File(cube.name.replace("RFL", "MASK"), "w") as file:
        file["mask"] = np.dstack([marked((36, 36), 15 + row, "f4") for row in range(5)])
        file["sensor_band_parameters/mask_bands"] = np.array(names, h5py.string_dtype())
    found, expected = masks_of(cube, write_tif("pan.tif", pair.pan, grid(5)))[0], [16, 18]
    if on_a_map:
        with h5py.File(cube) as file:
            assert np.array_equal(found, np.isin(file["location/glt_y"][()] - 1, expected))
    else:
        assert np.array_equal(found, marked((36, 36), expected, bool))


def test_prismas_cloud_mask_is_set_only_by_its_code_for_cloud():
    simulation.write_prisma("p.he5", (8, 9), "L1", share=1)
    codes = np.repeat(np.array([0, 1, 10, 255], "u1"), 18).reshape(8, 9)
    with h5py.File("p.he5", "a") as file:
        file["HDFEOS/SWATHS/PRS_L1_HCO/Data Fields/Cloud_Mask"] = codes
    assert np.array_equal(masks_of("p.he5")[0], codes == 1)


@pytest.mark.parametrize("by_band", [False, True])
def test_sentinel_2s_scene_classes_mask_clouds_and_shadows(pair, by_band):
    product = products.write_sentinel2(pair)
    classes = np.resize(np.arange(12, dtype="u1"), (42, 54))
    write_tif(product / "GRANULE/L_T33SVV/IMG_DATA/R20m/T33SVV_SCL_20m.tif", classes, grid(20))
    guide = next(product.rglob("*B02_10m.jp2")) if by_band else product
    found = masks_of(write_tif("hs.tif", pair.hs, grid(60)), guide)[1]
    assert np.array_equal(found, np.isin(classes, [1, 3, 8, 9]).repeat(2, 0).repeat(2, 1))


@pytest.mark.parametrize("output", ["out.tif", "out.hdr", "out.mat"])
def test_every_format_records_the_excluded_ground(pair, output):
    mask = np.zeros(pair.hs.shape[1:], bool)
    mask[2:5, 3:7] = True
    made = rhopnn.sharpen(pair.hs, pair.pan, output=output, mask=mask, no_tune=True)
    assert rhopnn.evaluate(output, pair.hs, pair.pan).e_max == pytest.approx(made.e_max, abs=1e-3)
