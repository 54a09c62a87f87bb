"""The user's choice of the resolution, the guide's bands, and how to read a mask."""

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import rhopnn
import simulation
from rhopnn_scenes.opening.pair import open_scene
from samples import grid, in_a_process, read, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def averaged(image, side):
    *rest, height, width = image.shape
    return image.reshape(*rest, height // side, side, width // side, side).mean((-3, -1))


def named(path, *names):
    with rasterio.open(path, "r+") as file:
        file.descriptions = names
    return path


def test_a_guide_that_is_too_fine_is_averaged_when_asked_and_evaluate_follows(cli, pair):
    hs, pan = write_tifs(pair)
    fine = write_tif("fine.tif", pair.pan.repeat(10, 0).repeat(10, 1), grid(0.5))
    cli("sharpen", hs, "--pan", fine, "-o", "o.tif").refused("--resolution makes the guide coarser")
    made = in_a_process("sharpen", hs, "--pan", fine, "-o", "o.tif", "--no-tune", "--resolution", 5)
    np.testing.assert_allclose(read("o.tif"), rhopnn.sharpen(hs, pan, no_tune=True), atol=1)
    assert rhopnn.evaluate("o.tif", hs, fine).e_max == pytest.approx(made["e_max"], abs=1e-3)


def test_any_size_keeps_the_corner_and_averages_by_area(pair):
    hs, pan = write_tifs(pair)
    guide = open_scene(hs, pan, resolution=7.5).guide
    assert guide.transform == grid(7.5)
    wanted = averaged(pair.pan.repeat(2, 0).repeat(2, 1), 3)
    np.testing.assert_allclose(guide.read([0])[0][0], wanted, rtol=1e-5)
    for size, cause in ((2, "finer than the guide"), (-1, "a pixel's size"), (1e6, "larger than")):
        with pytest.raises(rhopnn.InputError, match=cause):
            open_scene(hs, pan, resolution=size)


def test_without_a_map_the_size_is_in_pixels_and_the_phase_follows(scene, pair):
    assert [axis.offset for axis in open_scene(scene, resolution=2).axes] == [1.25, 1.25]
    errors = [
        rmse(rhopnn.sharpen(scene, resolution=2, method=method), averaged(pair.truth, 2))
        for method in ("local-gain", "exp")
    ]
    assert errors[0] < 0.5 * errors[1]


@pytest.mark.parametrize("size", [2e-4, 22.2])
def test_on_a_grid_of_degrees_the_size_may_be_in_metres(pair, size):
    hs, pan = (
        write_tif(f"{step}.tif", image, Affine(step, 0, 15, 0, -step, 0), crs="EPSG:4326")
        for image, step in ((pair.hs, 6e-4), (pair.pan, 1e-4))
    )
    assert open_scene(hs, pan, resolution=size).ratio == pytest.approx(3, rel=0.01)


def test_a_swaths_size_is_in_metres_and_a_mask_is_placed_by_its_ground():
    simulation.write_prisma("p.he5", (10, 10), level="L2C")
    assert open_scene("p.he5", resolution=10).ratio == pytest.approx(3, rel=0.05)
    far = write_tif("far.tif", np.ones((10, 10), "u1"), grid(30, 300_000))
    assert not open_scene("p.he5", mask=far).excluded().any()


@pytest.mark.parametrize(
    ("wanted", "kept"), [(None, [0, 1]), ("2", [1]), ("b3, 1", [0, 1]), ([1, "SCL"], [0, 2])]
)
def test_the_guides_bands_are_chosen_or_else_lose_the_empty_and_quality_ones(pair, wanted, kept):
    bands = np.concatenate([pair.truth, pair.truth[:1] * 0])
    guide = named(write_tif("g.tif", bands, grid(5)), "B2", "B3", "SCL", "B9")
    scene = open_scene(write_tifs(pair)[0], guide, pan_bands=wanted)
    assert np.array_equal(scene.guide.read(range(scene.guide.count))[0], pair.truth[kept])
    with pytest.raises(rhopnn.InputError, match=r"bands 1 to 4 \(B2, B3, SCL, B9\), not '5'"):
        open_scene("hs.tif", guide, pan_bands=5)


@pytest.mark.parametrize(
    ("choice", "hidden"),
    [({"mask_band": "classes", "mask_values": "3,8-9"}, [3, 8, 9]), ({"mask_band": 1}, [0])],
)
def test_a_band_and_values_of_a_class_raster_make_a_mask(pair, choice, hidden):
    classes = np.resize(np.arange(11, dtype="u1"), pair.hs.shape[1:])
    mask = named(write_tif("m.tif", np.stack([classes == 0, classes]), grid(30)), "a", "classes")
    scene = open_scene(*write_tifs(pair), mask=mask, **choice)
    assert np.array_equal(scene.excluded(), np.isin(classes, hidden))
    with pytest.raises(rhopnn.InputError, match="need --mask"):
        open_scene("hs.tif", "pan.tif", **choice)


def test_a_mask_may_have_a_colour_table_and_wyverns_marks_clear_ground(pair):
    cloud = np.zeros(pair.hs.shape[1:], "u1")
    cloud[:3, :4] = 1
    with rasterio.open(write_tif("colours.tif", cloud, grid(30)), "r+") as file:
        file.write_colormap(1, {0: (0, 160, 0), 1: (255, 255, 255)})
    both = write_tif("m.tif", np.stack([1 - cloud, cloud]), grid(30))
    for mask in ("colours.tif", named(both, "QA_CLEAR_MASK", "QA_CLOUD_MASK")):
        assert np.array_equal(open_scene(*write_tifs(pair), mask=mask).excluded(), cloud)


def test_so_are_files_of_one_band_each(pair):
    images = {"T_B02.tif": pair.pan * 0, "T_B03.tif": pair.pan, "T_SCL_20m.tif": pair.truth[0]}
    files = [write_tif(name, image, grid(5), nodata=0) for name, image in images.items()]
    for wanted in (None, "B03"):
        guide = open_scene(write_tifs(pair)[0], files, pan_bands=wanted).guide
        assert np.array_equal(guide.read(range(guide.count))[0], [pair.pan])
