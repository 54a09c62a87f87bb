"""ENVI's frame offsets and feet, by NV5's description of its header."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import Affine, warp
from rasterio.crs import CRS

import rhopnn
from rhopnn_scenes.io.inputs import open_raster
from samples import write_tif

CUBE = np.arange(3 * 4 * 5, dtype="<u2").reshape(3, 4, 5)
PLACE = 6_000_000, 2_100_000


def write_envi(data, fields, interleave="bsq"):
    Path("x.img").write_bytes(data)
    sizes = "samples = 5\nlines = 4\nbands = 3\ndata type = 12\nbyte order = 0\n"
    Path("x.hdr").write_text(f"ENVI\n{sizes}interleave = {interleave}\n{fields}\n")
    return "x.hdr"


@pytest.mark.parametrize(
    ("major", "minor"), [((16, 0), (0, 0)), ((0, 0), (3, 1)), ((5, 2), (1, 4))]
)
@pytest.mark.parametrize(("interleave", "axes"), [("bsq", "012"), ("bil", "102"), ("bip", "120")])
def test_the_bytes_around_each_frame_are_skipped(interleave, axes, major, minor):
    def framed(data, offsets):
        return b"\xff" * offsets[0] + data + b"\xff" * offsets[1]

    planes = CUBE.transpose([*map(int, axes)])
    data = b"".join(framed(b"".join(framed(x.tobytes(), minor) for x in p), major) for p in planes)
    offsets = "major frame offsets = {{{}, {}}}\nminor frame offsets = {{{}, {}}}"
    fields = offsets.format(*major, *minor) + "\nheader offset = 7"
    cube = open_raster(write_envi(bytes(7) + data, fields, interleave), "HS")
    assert np.array_equal(cube.read([2, 0], np.s_[1:4, 2:5])[0], CUBE[[2, 0], 1:, 2:])
    with pytest.raises(rhopnn.InputError, match="truncated"):
        open_raster(write_envi(data, fields, interleave), "HS")


def test_odd_frame_offsets_are_refused():
    with pytest.raises(rhopnn.InputError, match="frame offsets must be two counts"):
        open_raster(write_envi(CUBE.tobytes(), "major frame offsets = {-4}"), "HS")


def feet_off(crs, transform, epsg):
    (x,), (y,) = warp.transform(crs, epsg, [transform.c], [transform.f])
    return np.hypot(x - PLACE[0], y - PLACE[1])


@pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
@pytest.mark.parametrize("units", ["Feet", "US Feet", "Meters"])
@pytest.mark.parametrize("epsg", [2227, 2222], ids=["survey", "international"])
def test_the_crs_string_decides_the_feet_of_an_input(epsg, units):
    text = CRS.from_epsg(epsg).to_wkt(version="WKT1_ESRI")
    grid = f"map info = {{Lambert, 1, 1, {PLACE[0]}, {PLACE[1]}, 3, 3, units={units}}}"
    cube = open_raster(
        write_envi(CUBE.tobytes(), f"{grid}\ncoordinate system string = {{{text}}}"), ""
    )
    assert feet_off(cube.crs, cube.transform, epsg) < 1e-3


@pytest.mark.parametrize("epsg", [2227, 2222], ids=["survey", "international"])
def test_gdal_finds_an_output_where_its_guide_lies(pair, epsg):
    hs, pan = (
        write_tif(f"{feet}.tif", image, Affine(feet, 0, PLACE[0], 0, -feet, PLACE[1]), crs=epsg)
        for image, feet in ((pair.hs, 6), (pair.pan, 1))
    )
    rhopnn.sharpen(hs, pan, output="out.hdr", method="exp")
    with rasterio.open("out.img") as file:
        assert feet_off(file.crs, file.transform, epsg) < 1e-3
