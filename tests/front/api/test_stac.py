"""STAC items, written and read."""

import json
from datetime import datetime, timezone
from pathlib import Path

import h5py
import numpy as np
import pystac
import pytest
from rasterio import Affine, warp

import rhopnn
import simulation
from rhopnn_scenes.io.times import parse_time
from rhopnn_scenes.opening.pair import open_scene
from samples import CORNER, files_here, grid, in_a_process, write_item, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
WHEN = datetime(2024, 6, 1, 10, 30, tzinfo=timezone.utc)
QUICKLY = {"method": "exp", "stac": True}


def valid_item(path):
    """pystac ships only the core schemas, so the extensions' are not checked."""
    fields = json.loads(Path(path).read_text())
    pystac.validation.validate_dict(fields | {"stac_extensions": []})
    item = pystac.Item.from_file(path)
    assert fields["stac_version"] == "1.1.0"
    assert all(Path(asset.get_absolute_href()).is_file() for asset in item.assets.values())
    return item


@pytest.mark.parametrize("name", ["out.tif", "out.vrt", "out.hdr"])
def test_an_item_goes_in_and_one_comes_out_that_can_go_in_again(pair, name):
    cube = pair.hs.copy()
    cube[:, :2] = 7
    bands = [{"eo:center_wavelength": nm / 1e3, "raster:scale": 1e-4} for nm in (480, 660, 860)]
    assets = {"cube": {"href": "./a%20b.tif", "bands": bands, "nodata": 7}}
    write_tif("a b.tif", cube, grid(30)), write_tif("pan.tif", pair.pan, grid(5))
    hs = write_item("hs.json", assets | {"thumbnail": {"href": "https://example.invalid/t.png"}})
    in_a_process("sharpen", hs, "--pan", "pan.tif", "-o", name, "--stac", "--no-tune")
    item = valid_item("out.stac.json")
    assert (item.datetime, item.properties["proj:code"]) == (WHEN, "EPSG:32633")
    assert (item.properties["gsd"], item.assets["quality"].href) == (5, "./out.quality.tif")
    assert item.properties["rhopnn:verdict"]["bound_held"]
    (west, north), (height, width) = CORNER, pair.pan.shape
    box = warp.transform_bounds(32633, 4326, west, north - 5 * height, west + 5 * width, north - 60)
    assert item.bbox == pytest.approx(box, abs=1e-6)
    again = rhopnn.info("out.stac.json")
    assert (again["nodata"], again["height"]) == (7, height)
    assert [(x["wavelength"], x["scale"]) for x in again["bands"]][1] == (660, 1e-4)


def test_a_scene_without_a_time_is_refused_at_once_until_it_is_given(cli, pair):
    hs, pan = write_tifs(pair)
    cli("sharpen", hs, "--pan", pan, "-o", "o.tif", "--stac").refused("--datetime")
    assert files_here() == ["hs.tif", "pan.tif"]
    rhopnn.sharpen(pair.hs, pair.pan, output="o.tif", datetime=WHEN, **QUICKLY)
    item = valid_item("o.stac.json")
    assert (item.datetime, item.geometry, item.properties["proj:code"]) == (WHEN, None, None)


def test_a_swath_has_its_products_time_and_its_footprint():
    simulation.write_prisma("p.he5", (8, 9), "L2C")
    with h5py.File("p.he5", "r+") as file:
        file.attrs["Product_StartTime"] = b"2024-06-01T10:30:00.000000"
    rhopnn.sharpen("p.he5", output="o.tif", bands="1", **QUICKLY)
    item = valid_item("o.stac.json")
    assert (item.datetime, item.geometry["type"]) == (WHEN, "Polygon")


def test_a_footprint_is_cut_at_the_180th_meridian(pair):
    hs, pan = (
        write_tif(f"{n}.tif", image, Affine(n, 0, 833_800, 0, -n, 1000), crs="EPSG:32660")
        for image, n in ((pair.hs, 30), (pair.pan, 5))
    )
    rhopnn.sharpen(hs, pan, output="o.tif", datetime=WHEN, **QUICKLY)
    west, _, east, _ = valid_item("o.stac.json").bbox
    assert 179.99 < west < 180 < east + 360 < 180.01


def test_a_guides_item_gives_each_band_once_and_its_classes_as_a_mask(pair):
    def asset(name, image, metres, um=None, roles=("data",)):
        listed = {"eo:bands": [{"center_wavelength": um}]} if um else {}
        file = write_tif(f"{name}.tif", image, grid(metres))
        return {"href": str(file), "roles": roles, "raster:bands": [{"nodata": 0}], **listed}

    classes = np.full(pair.hs.shape[1:], 4, "u1")
    classes[0, 0] = 9
    assets = {
        "red": asset("red", pair.truth[1], 5, 0.665),
        "red-again": asset("red", pair.truth[1], 5, 0.665),
        "blue": asset("blue", pair.truth[0], 5, 0.49),
        "cirrus": asset("cirrus", pair.hs[0], 30, 1.37),
        "visual": asset("visual", pair.truth, 5, roles=["visual"]),
        "scl": asset("scl", classes, 30),
    }
    scene = open_scene(write_tifs(pair)[0], write_item("guide.json", assets))
    assert [(band.name, band.wavelength) for band in scene.guide.bands] == [
        ("blue", 490),
        ("red", 665),
    ]
    assert scene.guide_mask.read([0])[0].sum() == 36


def test_a_batch_leaves_a_catalogue_even_of_scenes_that_it_skips(pair):
    write_tifs(pair)
    write_item("scene.json", {"cube": {"href": "hs.tif"}})
    Path("pairs.csv").write_text("hs,pan\nscene.json,pan.tif\n")
    for more, status in (([], "done"), (["--stac"], "skipped")):
        made = in_a_process("batch", "pairs.csv", "-o", "out", "--method=exp", "--workers=1", *more)
        assert made["scenes"][0]["status"] == status
    (item,) = pystac.Catalog.from_file("out/catalog.json").get_items()
    assert valid_item(item.self_href).id == "scene"


@pytest.mark.parametrize(
    "text",
    [
        "2024-06-01T10:30:00Z",
        "20240601T103000",
        "2024-06-01 12:30+02:00",
        '"2024-06-01T10:30:00.0000000Z"',
    ],
)
def test_a_time_is_read_in_any_spelling(text):
    assert (parse_time(text), parse_time("01/06/2024"), parse_time("2024-13-01")) == (
        WHEN,
        None,
        None,
    )


def test_a_skipped_scenes_item_takes_a_corrected_time_and_goes_with_its_cube(pair):
    write_tifs(pair)
    Path("pairs.csv").write_text("hs,pan\nhs.tif,pan.tif\n")
    batch = "batch", "pairs.csv", "-o", "out", "--workers=1", "--method"
    for day, status in (("01", "done"), ("02", "skipped")):
        made = in_a_process(*batch, "exp", "--stac", "--datetime", f"2024-06-{day}")
        item = valid_item("out/hs.stac.json")
        assert (made["scenes"][0]["status"], item.datetime.day) == (status, int(day))
        assert "rhopnn:verdict" in item.properties
    in_a_process(*batch, "glp-fs", "--overwrite")
    assert not list(pystac.Catalog.from_file("out/catalog.json").get_items())
