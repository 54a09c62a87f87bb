"""Files as other programs save them, and outputs as other programs read them."""

import numpy as np
import pytest
import rasterio
import spectral
import xarray
from rasterio.enums import ColorInterp

import products
import rhopnn
from rhopnn_scenes.io.inputs import open_any, open_guide
from rhopnn_scenes.opening.pair import open_scene
from samples import CORNER, grid, in_a_process, read, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def valid_of(raster):
    return raster.read(range(raster.count))[1]


def labelled(cube, pixel, inset, **attrs):
    y, x = ((np.arange(size) + inset) * pixel for size in cube.shape[1:])
    coords = {"y": CORNER[1] - y, "x": CORNER[0] + x}
    return xarray.DataArray(cube, coords, ("band", "y", "x"), attrs={"crs": "EPSG:32633", **attrs})


@pytest.mark.parametrize("inset", [0, 0.5])
def test_coordinates_may_be_corners_or_centres_of_a_stated_grid_even_after_cropping(pair, inset):
    array = labelled(pair.hs, 30, inset, transform=grid(30))
    assert open_any(array[:, 2:, 3:]).hs.transform.almost_equals(grid(30, 90, 60))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(pair, version):
    cube = labelled(pair.hs.astype("f4"), 30, 0.5).assign_coords(
        wavelength=("band", pair.wavelengths)
    )
    cube[1, 2, 3] = np.nan
    encoding = {"rho": {"_FillValue": -1.0, "chunks": (2, 4, 4)}}
    cube.to_dataset(name="rho").to_zarr(
        "cube.zarr", zarr_format=version, encoding=encoding, consolidated=False
    )
    for name in ("cube.zarr", "cube.zarr:rho"):
        found = open_any(name).hs
        assert (found.transform, found.crs) == (grid(30), "EPSG:32633")
        assert [band.wavelength for band in found.bands] == pair.wavelengths.tolist()
        np.testing.assert_array_equal(
            np.where(valid_of(found), found.read(range(3))[0], np.nan), cube
        )


def test_a_swath_is_placed_by_its_degrees_and_not_by_the_grid_of_its_map(pair):
    rows, columns = np.indices(pair.hs.shape[1:])
    coords = {
        "lon": (("down", "across"), 15 - columns / 1e3),
        "lat": (("down", "across"), 36 + rows / 1e3),
    }
    attrs = {"geotransform": [14.98, 1e-3, 0, 36.02, 0, -1e-3], "spatial_ref": "EPSG:4326"}
    found = open_any(xarray.DataArray(pair.hs, coords, ("band", "down", "across"), attrs=attrs)).hs
    assert found.transform is None
    assert found.geolocation.read([0, 1])[0][:, 1, 2].tolist() == [14.998, 36.001]


def test_emits_cube_is_the_same_when_it_is_named(pair):
    name = products.write_emit(pair)
    whole, named = open_any(name), open_any(f"{name}:reflectance")
    assert (named.name, named.hs.transform) == ("EMIT", whole.hs.transform)
    assert named.swath.geolocation


@pytest.mark.parametrize("declared", [None, 9999])
@pytest.mark.parametrize("fill", [(0, 0, 0), (-50, -50, -50), (-1, 0, -9999), (7, 300, 20)])
def test_a_border_may_hold_any_value_in_each_band_beside_a_declared_one(pair, fill, declared):
    cube = pair.hs.astype("i2")
    cube[:, :, :2] = cube[:, 5:6, 7:8] = np.reshape(fill, (3, 1, 1))
    hs = write_tif("hs.tif", cube, grid(30), nodata=declared)
    valid = valid_of(open_scene(hs, write_tif("pan.tif", pair.pan, grid(5))).hs)
    assert not valid[:, :, :2].any()
    assert valid[:2, :, 2:].all()


def test_even_ground_along_an_edge_is_no_border(pair):
    ramp = np.clip((np.arange(pair.hs.shape[2]) - 2) / 4, 0, 1)
    cube = (pair.hs * ramp + np.reshape([90, 50, 20], (3, 1, 1))).astype("i2")
    assert valid_of(open_scene(cube, pair.pan).hs).all()


@pytest.mark.parametrize("nodata", [0, 255])
def test_a_photos_pixel_is_missing_only_if_all_of_its_channels_are(nodata):
    photo = np.full((3, 4, 5), 90, "u1")
    photo[2, 1, 1] = photo[:, 2, 2] = nodata
    (guide,) = open_guide(write_tif("photo.tif", photo, grid(1), nodata=nodata))
    assert np.argwhere(~valid_of(guide)).tolist() == [[0, 2, 2], [1, 2, 2], [2, 2, 2]]


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4"])
@pytest.mark.parametrize("is_infrared", [True, False])
def test_a_band_called_alpha_is_judged_by_what_it_holds(pair, dtype, is_infrared):
    fourth = pair.pan.copy() if is_infrared else np.full_like(pair.pan, 255)
    fourth[:, : 3 * fourth.shape[1] // 4] = 0
    write_tif("four.tif", np.array([*pair.truth, fourth]).astype(dtype), grid(5))
    with rasterio.open("four.tif", "r+") as file:
        file.colorinterp = ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha
    (guide,) = open_guide("four.tif")
    assert (guide.count, valid_of(guide).all()) == (3 + is_infrared, is_infrared)


def test_spectral_python_reads_the_output_as_it_reads_the_input(pair):
    cube = np.concatenate([pair.hs, pair.hs[:1] * 0])
    fields = {
        "reflectance scale factor": 10000,
        "bbl": [1, 0, 1, 1],
        "wavelength": [480, 680, 880, 990],
    }
    spectral.envi.save_image("in.hdr", np.moveaxis(cube, 0, -1), metadata=fields)
    np.save("pan.npy", pair.pan)
    in_a_process("sharpen", "in.hdr", "--pan", "pan.npy", "-o", "out.hdr", "--method", "glp-fs")
    before, after = (spectral.open_image(name) for name in ("in.hdr", "out.hdr"))
    means = [np.asarray(image.load()).mean(axis=(0, 1)) for image in (before, after)]
    np.testing.assert_allclose(*means, rtol=0.02)
    assert (after.bands.centers, after.metadata["bbl"]) == (before.bands.centers, [1, 0, 1, 0])
    assert rhopnn.info("out.hdr")["bands"][0]["scale"] == 1e-4


def test_a_band_of_nodata_is_marked_bad_in_a_geotiff_too(pair):
    _, pan = write_tifs(pair)
    cube = pair.hs.copy()
    cube[1] = 7
    rhopnn.sharpen(
        write_tif("gap.tif", cube, grid(30), nodata=7), pan, output="out.tif", method="exp"
    )
    assert rhopnn.info("out.tif")["bad_bands"] == [2]
    assert read("out.tif", masked=True)[1].count() == 0
