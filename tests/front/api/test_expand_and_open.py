import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
from rasterio.control import GroundControlPoint
from rasterio.warp import transform_bounds

import rhopnn
import simulation
from rhopnn_scenes.image.mixture import Mixture
from samples import grid, in_a_process, read, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
BOUNDS = 500_100, 3_999_600, 500_500, 3_999_900


@pytest.fixture
def made():
    """Writes an output of a pair with a scale and a gap, which are hs.tif and pan.tif."""
    pair = simulation.pair((20, 46), 6)
    pair.hs[:, :2, :3] = 0
    write_tif("hs.tif", pair.hs, grid(30), pair.wavelengths, nodata=0)
    write_tif("pan.tif", pair.pan, grid(5))
    with rasterio.open("hs.tif", "r+") as file:
        file.scales = [1e-4] * 6

    def make(name, **options):
        rhopnn.sharpen("hs.tif", "pan.tif", output=name, method="local-gain", **options)
        return name

    return make


def test_expand_gives_what_gdal_reads_without_torch(made):
    program = "import sys; sys.modules['torch'] = None; from rhopnn.cli import main; main()"
    subprocess.run(
        [sys.executable, "-c", program, "expand", made("c.vrt"), "-o", "c.tif"], check=True
    )
    np.testing.assert_allclose(read("c.tif").astype(int), read("c.vrt"), atol=1)
    compact, full = map(rhopnn.info, ("c.vrt", "c.tif"))
    assert {key for key in compact if compact[key] != full.get(key)} == {
        "path",
        "fingerprint",
        "compact_version",
    }


@pytest.mark.parametrize("name", ["part.tif", "part.hdr"])
def test_expand_takes_bands_and_bounds_and_the_part_can_be_scored(made, name):
    made("c.vrt", bands="2-6")
    result = in_a_process("expand", "c.vrt", "-o", name, "--bands", "2,4", "--bounds", *BOUNDS)
    np.testing.assert_allclose(
        rhopnn.open(name).astype(int), read("c.vrt")[[1, 3], 20:80, 20:100], atol=1
    )
    assert ([band["band"] for band in result["bands"]], result["width"]) == ([2, 4], 80)
    scored = rhopnn.evaluate(name, "hs.tif", "pan.tif")
    assert ([band.band for band in scored.bands], scored.coverage) == ([3, 5], 1)


def test_bounds_may_be_given_in_another_crs(made, cli):
    degrees = transform_bounds("EPSG:32633", "EPSG:4326", *BOUNDS)
    made("c.vrt", bounds=degrees, bounds_crs="EPSG:4326")
    with rasterio.open("c.vrt") as file:
        assert file.bounds == pytest.approx(BOUNDS, abs=5.1)
    cli("expand", "c.vrt", "-o", "x.tif", "--bounds", *degrees, "--bounds-crs", "nowhere").refused(
        "cannot convert"
    )


def test_expand_refuses_what_would_lose_something(made, cli):
    made("c.vrt")
    part = next(Path().glob("c.parts-*/sharp-*"))
    cli("expand", "c.vrt", "-o", part, "--overwrite").refused("is also an input")
    cli("expand", "c.vrt", "-o", "d.vrt").refused("end the name in .tif")
    cli("expand", "hs.tif", "-o", "d.tif").refused("was not made by rhopnn")
    cli("expand", "c.vrt", "-o", "pan.tif").refused("already exists")


def test_a_cog_has_overviews_before_its_data_and_all_of_the_metadata(made):
    mask = np.zeros((20, 46), bool)
    mask[9:12, 9:12] = True
    made("plain.tif", mask=mask), made("direct.tif", mask=mask, format="cog")
    rhopnn.expand("plain.tif", output="expanded.tif", format="cog")
    for name in ("direct.tif", "expanded.tif"):
        with rasterio.open(name) as cog, rasterio.open("plain.tif") as plain:
            structure = cog.tags(ns="IMAGE_STRUCTURE")
            assert (structure["LAYOUT"], structure["INTERLEAVE"], cog.overviews(1)) == (
                "COG",
                "PIXEL",
                [2],
            )
            assert cog.tags()["RHOPNN_EXCLUDED"] == plain.tags(ns="RHOPNN")["RHOPNN_EXCLUDED"]
            assert np.array_equal(cog.read(), plain.read())
        assert rhopnn.info(name)["bands"] == rhopnn.info("plain.tif")["bands"]


@pytest.mark.parametrize("name", ["c.vrt", "c.tif", "c.hdr", "c.mat"])
def test_open_gives_every_output_as_rioxarray_gives_the_geotiff(made, name):
    cube, expected = rhopnn.open(made(name)), rioxarray.open_rasterio(made("expected.tif"))
    assert (cube.dims, cube.dtype, cube.rio.nodata) == (expected.dims, expected.dtype, 0)
    assert (cube.rio.crs, cube.rio.transform()) == (expected.rio.crs, expected.rio.transform())
    assert (np.array_equal(cube.x, expected.x), cube.scale_factor) == (True, 1e-4)
    assert cube.wavelength.values.tolist() == [
        b["wavelength"] for b in rhopnn.info("hs.tif")["bands"]
    ]
    whole = cube.values
    np.testing.assert_allclose(whole.astype(int), expected, atol=15 if name == "c.vrt" else 0)
    for key in (np.s_[2, 5, 7], np.s_[::-2, 3:90:7, -20:], np.s_[[4, 0], 9], np.s_[:, 5:5]):
        np.testing.assert_allclose(cube[key].values.astype(int), whole[key], atol=1)
    assert cube.rio.clip_box(*BOUNDS).shape == (6, 60, 80)
    physical = rhopnn.open(name, mask_and_scale=True).sel(wavelength=cube.wavelength[1].item())
    np.testing.assert_allclose(physical, np.where(whole[1], whole[1] * 1e-4, np.nan), rtol=1e-6)


def test_open_computes_only_what_is_used_also_under_dask(made, monkeypatch):
    def render(mixture, tile, *more, render=Mixture.render):
        rendered.append(mixture.up.shape)
        return render(mixture, tile, *more)

    name, rendered = made("c.vrt"), []
    monkeypatch.setattr(Mixture, "render", render)
    cube = rhopnn.open(name).sel(wavelength=600, method="nearest")[40:50, 60:65]
    chunked = pickle.loads(pickle.dumps(rhopnn.open(name, chunks={"band": 2})))
    assert rendered == []
    assert (cube.values.shape, rendered) == ((10, 5), [(10, 5)])
    np.testing.assert_allclose(
        chunked.mean(("y", "x")).compute(), read(name).mean(axis=(1, 2)), atol=0.1
    )


def test_bands_of_different_scales_and_control_points_survive():
    pair = simulation.pair((8, 9), 2)
    for name, image, step in (("hs.tif", pair.hs, 1), ("pan.tif", pair.pan, 6)):
        write_tif(name, image)
        corners = [(row, column) for row in (0, 8) for column in (0, 9)]
        points = [
            GroundControlPoint(r * step, c * step, 11 + c / 3e3, 48 - r / 3e3) for r, c in corners
        ]
        with rasterio.open(name, "r+") as file:
            file.gcps, file.scales = (points, "EPSG:4326"), [0.5, 2][: file.count]
    rhopnn.sharpen("hs.tif", "pan.tif", output="c.vrt", method="exp")
    assert [(p.row, p.col) for p in rhopnn.open("c.vrt").rio.get_gcps()] == [
        (p.row, p.col) for p in points
    ]
    physical = rhopnn.open("c.vrt", mask_and_scale=True)
    np.testing.assert_allclose(physical, read("c.vrt") * np.reshape([0.5, 2], (2, 1, 1)), atol=2)


def test_a_star_import_leaves_pythons_own_open():
    names = {}
    exec("from rhopnn import *", names)
    assert ("expand" in names, "open" in names) == (True, False)


def test_open_needs_no_import_of_rioxarray(pair):
    rhopnn.sharpen(*write_tifs(pair), output="cube.tif", method="exp")
    program = "import rhopnn; print(rhopnn.open('cube.tif').rio.crs)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "EPSG:32633\n"
