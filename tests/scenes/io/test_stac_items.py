"""What a STAC item says of its assets, beyond the files themselves."""

import json
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from samples import grid, write_item, write_tif


@pytest.mark.parametrize(
    "stated",
    [
        {"raster:bands": [{"scale": 1e-4, "offset": -0.1}]},
        {"raster:scale": 1e-4, "raster:offset": -0.1},
        {"bands": [{"raster:scale": 1e-4, "raster:offset": -0.1}] * 3},
    ],
)
def test_the_scale_and_the_offset_reach_each_band(pair, stated):
    write_tif("image.tif", pair.hs, grid(30))
    item = write_item("item.json", {"image": {"href": "image.tif", **stated}})
    assert {(band["scale"], band["offset"]) for band in rhopnn.info(item)["bands"]} == {
        (1e-4, -0.1)
    }


def band(key, image, pixel, micrometres=None, **fields):
    write_tif(f"{key}.tif", image[None], grid(pixel))
    listed = {"eo:bands": [{"center_wavelength": micrometres}]} if micrometres else {}
    return {key: {"href": f"{key}.tif", "roles": ["data"], **listed, **fields}}


def edited(path, change):
    Path(path).write_text(json.dumps(change(json.loads(Path(path).read_text()))))
    return path


@pytest.mark.parametrize("has_wavelengths", [True, False])
def test_only_the_bands_are_read(pair, has_wavelengths):
    first, second = (1.0, 2.0) if has_wavelengths else (None, None)
    assets = band("one", pair.hs[0], 30, first) | band("two", pair.hs[1], 30, second)
    assets |= band("solar_zenith", pair.hs[2], 30) | band("visual", pair.hs[2], 30, 0.55)
    assets |= band("heat", pair.hs[2], 30, 10.9) | {"raw": {"href": "raw.zip", "roles": ["data"]}}
    found = [
        (x["name"], x["wavelength"]) for x in rhopnn.info(write_item("i.json", assets))["bands"]
    ]
    assert found == [("one", first and 1000), ("two", second and 2000)]


def test_a_band_is_read_at_its_finest_even_from_a_saved_search(pair):
    assets = band("coarse", pair.hs[0], 30, 0.5, gsd=30) | band("fine", pair.pan, 5, 0.5, gsd=5)
    item = write_item("i.json", assets)
    edited(item, lambda one: {"type": "FeatureCollection", "features": [one]})
    assert rhopnn.info(item)["height"] == len(pair.pan)
    with pytest.raises(rhopnn.InputError, match="holds 2 items"):
        rhopnn.info(edited(item, lambda one: {"features": one["features"] * 2}))


def test_a_providers_own_gains_and_clouds_count(pair):
    gains = [{"enmap:gain_of_band": 1e-4, "enmap:offset_of_band": -0.1}]
    write_tif("pan.tif", pair.pan[None], grid(5))
    cloud = np.zeros(pair.hs.shape[1:], "u1")
    cloud[: len(cloud) // 2] = 1
    assets = band("image", pair.hs[0], 30, **{"eo:bands": gains})
    item = write_item("i.json", assets | band("quality_cloud", cloud, 30))
    assert [(x["scale"], x["offset"]) for x in rhopnn.info(item)["bands"]] == [(1e-4, -0.1)]
    assert rhopnn.sharpen(item, "pan.tif", output="o.tif", method="exp").excluded >= 0.5
    applied = {"earthsearch:boa_offset_applied": True}
    edited(item, lambda one: one | {"properties": one["properties"] | applied})
    assert rhopnn.info(item)["bands"][0]["offset"] == 0
