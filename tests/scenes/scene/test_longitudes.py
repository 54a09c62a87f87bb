"""Longitudes wrap, in overlaps, mosaics and boxes."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.control import GroundControlPoint

import rhopnn
import simulation
from rhopnn_scenes.opening.pair import open_scene
from samples import read, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
STEP, NORTH = 1e-4, -17
PLAIN = {"method": "glp-fs", "register": "off", "mtf_gain": 0.3}
PAIR = simulation.pair((20, 24), 3, 3)
ACROSS = 180 - 36 * STEP  # the west of a scene whose middle is on the 180th meridian


def in_degrees(name, image, pixels, west):
    place = Affine(pixels * STEP, 0, west, 0, -pixels * STEP, NORTH)
    return write_tif(name, image, place, crs="EPSG:4326")


def inputs(west, guide_west=None):
    pan = in_degrees("pan.tif", PAIR.pan, 1, west if guide_west is None else guide_west)
    return in_degrees("hs.tif", PAIR.hs, 3, west), pan


def wrapped(longitudes):
    return (longitudes + 180) % 360 - 180


@pytest.fixture(scope="module")
def clean():
    return rhopnn.sharpen(PAIR.hs, PAIR.pan, **PLAIN).astype(float)


@pytest.mark.parametrize("wests", [(250, -110), (-110, 250), (ACROSS - 360, ACROSS)])
def test_either_input_may_count_from_0(clean, wests):
    np.testing.assert_allclose(rhopnn.sharpen(*inputs(*wests), **PLAIN), clean, atol=1)


@pytest.mark.parametrize("order", [1, -1])
def test_tiles_meet_at_the_180th_meridian(clean, order):
    def tiles(name, image, pixels):
        west, east = np.split(image, 2, axis=-1)
        return in_degrees(f"w{name}", west, pixels, ACROSS), in_degrees(name, east, pixels, -180)

    cube, guide = tiles("hs.tif", PAIR.hs, 3), tiles("pan.tif", PAIR.pan, 1)
    np.testing.assert_allclose(rhopnn.sharpen(cube, guide[::order], **PLAIN), clean, atol=1)


@pytest.mark.parametrize("located_by", ["a vector", "arrays", "control points"])
def test_a_cube_whose_longitudes_jump_is_in_one_piece(clean, located_by):
    x, y = wrapped(ACROSS + STEP * np.arange(1.5, 72, 3)), NORTH - STEP * np.arange(1.5, 60, 3)
    with h5py.File(cube := "hs.nc", "w") as file:
        data = file.create_dataset("reflectance", data=PAIR.hs)
        if located_by == "arrays":
            file["lon"], file["lat"] = np.meshgrid(x, y)
        else:
            for axis, name, values in ((1, "lat", y), (2, "lon", x)):
                file.create_dataset(name, data=values).make_scale(name)
                data.dims[axis].attach_scale(file[name])
    if located_by == "control points":
        points = [
            GroundControlPoint(r + 0.5, c + 0.5, x[c], y[r]) for r in (0, 19) for c in (0, 23)
        ]
        cube = write_tif("swath.tif", PAIR.hs)
        with rasterio.open(cube, "r+") as file:
            file.gcps = points, rasterio.CRS.from_epsg(4326)
    sharp = rhopnn.sharpen(cube, inputs(ACROSS)[1], **PLAIN)
    np.testing.assert_allclose(sharp[:, 6:-6, 6:-6], clean[:, 6:-6, 6:-6], rtol=0.01)


@pytest.mark.parametrize("crs", [None, "EPSG:4326"])
@pytest.mark.parametrize("west", [250, -110, ACROSS, ACROSS - 360])
def test_bounds_and_the_items_box_wrap(west, crs):
    left, right = (wrapped(west + STEP * column) for column in (12, 60))
    box = [left, NORTH - 30 * STEP, right, NORTH]
    listed = {"stac": True, "datetime": "2024-06-01", "bounds": box, "bounds_crs": crs}
    rhopnn.sharpen(*inputs(west), output="out.tif", **listed, **PLAIN)
    assert read("out.tif").shape == (3, 30, 48)
    item = json.loads(Path("out.stac.json").read_text())
    assert item["bbox"] == pytest.approx(box, abs=1e-6)
    assert item["geometry"]["type"] == ("MultiPolygon" if right < left else "Polygon")


def test_a_mask_may_count_from_0():
    mask = in_degrees("mask.tif", np.ones((10, 24), "u1"), 3, 250)
    result = rhopnn.sharpen(*inputs(-110), output="out.tif", mask=mask, **PLAIN)
    assert result.excluded == pytest.approx(0.5, abs=0.1)


def test_a_scene_may_lie_across_the_seam_of_a_grid_of_the_whole_earth(clean):
    def from_0(name, image):
        world = np.roll(np.pad(image, ((0, 0), (0, 0), (168, 168)), mode="edge"), 180, axis=2)
        return write_tif(name, world, Affine(1, 0, 0, 0, -1, 10), crs="EPSG:4326")

    pan = write_tif("pan.tif", PAIR.pan, Affine(1 / 3, 0, -12, 0, -1 / 3, 10), crs="EPSG:4326")
    sharp = rhopnn.sharpen(from_0("hs.tif", PAIR.hs), pan, **PLAIN)
    np.testing.assert_allclose(np.ma.filled(sharp, 0)[..., 15:-15], clean[..., 15:-15], rtol=0.01)
    north = (np.indices((1, 20, 24))[1] < 10).astype("u1")
    found = open_scene("hs.tif", pan, guide_mask=from_0("m.tif", north)).guide_mask.read([0])[0]
    assert np.array_equal(found, north.repeat(3, 1).repeat(3, 2))
