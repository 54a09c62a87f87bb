"""Masks that are bits of a quality band, or polygons."""

import json
from pathlib import Path

import numpy as np
import pytest
from rasterio import warp

import rhopnn
from rhopnn_scenes.opening.pair import open_scene
from samples import CORNER, grid, in_a_process, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
UTM = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}


def masked(pair, of="hs", **options):
    return getattr(open_scene(*write_tifs(pair), **options), f"{of}_mask").read([0])[0][0] != 0


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4"])
def test_any_of_the_bits_hides_the_ground(pair, dtype):
    codes = np.full(pair.hs.shape[1:], 21824, "u2")  # Landsat's clear land
    codes[0, :4] = 22280, 23888, 30048, 54596  # a cloud, a shadow, snow, and cirrus
    file = write_tif("qa.tif", codes.astype(dtype), grid(30))
    for bits, columns in (("3,4", [0, 1]), ([3], [0]), ("3-5", [0, 1, 2]), ("15", [3])):
        assert np.argwhere(masked(pair, mask=file, mask_bits=bits)).tolist() == [
            [0, c] for c in columns
        ]
    assert masked(pair, mask=file, mask_bits="3", mask_values="30048").sum() == 2
    assert masked(pair, "guide", guide_mask=file, pan_mask_bits="4").sum() == 36
    with pytest.raises(rhopnn.InputError, match=r"has bits 0 to .*, not 64"):
        masked(pair, mask=file, mask_bits="64")


def ring(top, left, bottom, right, in_degrees=True):
    """Its edges are counted in the cube's pixels."""
    xs = CORNER[0] + 30 * np.array([left, right, right, left, left])
    ys = CORNER[1] - 30 * np.array([top, top, bottom, bottom, top])
    return np.transpose(warp.transform(32633, 4326, xs, ys) if in_degrees else (xs, ys)).tolist()


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def saved(*geometries, **members):
    features = [{"type": "Feature", "properties": {}, "geometry": one} for one in geometries]
    document = {"type": "FeatureCollection", "features": features, **members}
    Path("m.geojson").write_text(json.dumps(document))
    return "m.geojson"


@pytest.mark.parametrize("in_degrees", [True, False])
def test_polygons_mask_each_pixel_that_they_overlap_and_no_other(pair, in_degrees):
    holed = polygon(ring(1, 2, 6, 7, in_degrees), ring(2, 3, 4, 5, in_degrees))
    speck = {"type": "MultiPolygon", "coordinates": [[ring(8.1, 9.1, 8.3, 9.3, in_degrees)]]}
    file = saved(holed, None, speck, **({} if in_degrees else {"crs": UTM}))
    wanted = np.zeros(pair.hs.shape[1:], bool)
    wanted[1:6, 2:7], wanted[2:4, 3:5], wanted[8, 9] = True, False, True
    assert np.array_equal(masked(pair, mask=file), wanted)
    fine = masked(pair, "guide", guide_mask=file)
    assert np.array_equal(fine[:42], wanted.repeat(6, 0).repeat(6, 1)[:42])


def test_polygons_serve_in_a_command_as_a_dict_and_over_an_array(pair):
    half, (hs, pan) = polygon(ring(-90, -90, 4.9, 90)), write_tifs(pair)
    run = "sharpen", hs, "--pan", pan, "-o", "o.tif", "--method", "glp-fs", "--mask", saved(half)
    drawn = np.indices(pair.hs.shape[1:])[0] < 5
    wanted = rhopnn.sharpen(hs, pan, output="drawn.tif", method="glp-fs", mask=drawn).excluded
    assert in_a_process(*run)["excluded"] == wanted > 0.3
    found = open_scene(pair.hs, pan, mask=half).hs_mask.read([0])[0][0]
    assert (found[:5].all(), found[6:].any()) == (True, False)


def test_polygons_elsewhere_mask_nothing_and_that_is_said(pair):
    swapped = polygon([point[::-1] for point in ring(1, 2, 6, 7)])
    with pytest.warns(rhopnn.RhopnnWarning, match="so it masks nothing"):
        assert not masked(pair, mask=saved(swapped)).any()


@pytest.mark.parametrize(
    ("geometry", "cause"),
    [
        (
            {"type": "LineString", "coordinates": ring(1, 2, 6, 7)},
            "a LineString, which has no area",
        ),
        (polygon(ring(1, 2, 6, 7, in_degrees=False)), "not longitude and then latitude"),
        (polygon([[1, 2], "x"]), "GeoJSON"),
    ],
)
def test_what_is_no_polygon_on_the_earth_is_refused(pair, geometry, cause):
    with pytest.raises(rhopnn.InputError, match=cause):
        masked(pair, mask=saved(geometry))
    with pytest.raises(rhopnn.InputError, match="not georeferenced"):
        open_scene(pair.hs, pair.pan, mask=saved(geometry))
