"""What a STAC item says of its assets, beyond the files themselves."""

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
