"""netCDF, HDF5 and xarray."""

from itertools import permutations

import h5py
import numpy as np
import pytest
import rasterio.shutil
import rioxarray
from scipy import io

import rhopnn
from rhopnn_scenes.io.inputs import open_raster
from samples import CORNER, grid, in_a_process, read, write_tif, write_tifs

DIMS = "wavelength", "y", "x"
WKT = rasterio.CRS.from_epsg(32633).to_wkt()
GLP = {"method": "glp-fs"}


def coordinates(pair, rising):
    y = CORNER[1] - 15 - 30.0 * np.arange(14)
    return {
        "wavelength": pair.wavelengths / 1e3,
        "y": y[::-1] if rising else y,
        "x": CORNER[0] + 15 + 30.0 * np.arange(18),
    }


def write_classic(name, cube, dims, coords):
    with io.netcdf_file(name, "w") as file:
        for dim, size in zip(dims, cube.shape, strict=True):
            file.createDimension(dim, size)
        for dim, values in coords.items():
            file.createVariable(dim, "f", (dim,))[:] = values
        variable = file.createVariable("rho", "h", dims)
        variable[:], variable.scale_factor, variable._FillValue = cube, np.float64(1e-4), -1
        variable.grid_mapping, file.createVariable("map", "i", ()).crs_wkt = "map", WKT


def write_hdf5(name, cube, dims, coords):
    with h5py.File(name, "w") as file:
        variable = file.create_dataset("group/rho", data=cube.astype("i2"), compression="gzip")
        variable.attrs.update(scale_factor=1e-4, _FillValue=-1, grid_mapping="map")
        file.create_dataset("map", data=0).attrs["spatial_ref"] = WKT
        for dim, values in coords.items():
            file.create_dataset(dim, data=values).make_scale(dim)
            variable.dims[dims.index(dim)].attach_scale(file[dim])


@pytest.mark.parametrize("write", [write_classic, write_hdf5])
@pytest.mark.parametrize("order", permutations(range(3)))
@pytest.mark.parametrize("placed", ["north up", "south up", None])
@pytest.mark.filterwarnings("ignore:.*rows and columns swapped")
def test_any_axis_order_with_or_without_coordinates_and_never_flipped(pair, write, order, placed):
    stored = pair.hs[:, ::-1] if placed == "south up" else pair.hs
    coords = coordinates(pair, placed == "south up") if placed else {}
    write("hs.nc", stored.transpose(order), [DIMS[axis] for axis in order], coords)
    cube = open_raster("hs.nc", "HS", guide_shape=pair.pan.shape)
    assert np.array_equal(cube.read([2, 0], np.s_[3:9, 1:7])[0], pair.hs[[2, 0], 3:9, 1:7])
    assert (cube.nodata, cube.bands[0].scale) == (-1, 1e-4)
    assert cube.transform == (grid(30) if placed else None)
    if placed:
        assert [band.wavelength for band in cube.bands] == pytest.approx([480, 680, 880], abs=1e-3)
        assert cube.crs.to_epsg() == 32633


@pytest.mark.parametrize("kind", ["NC", "NC4"])
@pytest.mark.parametrize("transform", [grid(30), None])
def test_what_gdal_writes_comes_back_the_right_way_up(pair, kind, transform):
    cube = np.concatenate([pair.hs] * 4).astype("i2")
    rasterio.shutil.copy(
        write_tif("hs.tif", cube, transform, range(400, 640, 20)),
        "hs.nc",
        driver="netCDF",
        FORMAT=kind,
    )
    raster = open_raster("hs.nc", "HS")
    assert (np.array_equal(raster.read(range(12))[0], cube), raster.transform) == (True, transform)
    assert [band.wavelength for band in raster.bands] == list(range(400, 640, 20))


def test_several_cubes_are_listed_and_one_can_be_named(cli, pair):
    with h5py.File("two.h5", "w") as file:
        file["a/vnir"], file["a/swir"], file["pan"] = pair.hs, pair.hs + 1, pair.pan
    cli("info", "two.h5").refused(
        "a/swir (3, 14, 18), a/vnir (3, 14, 18), pan (84, 108)); name one, as in two.h5:a/swir"
    )
    in_a_process(
        "sharpen",
        "two.h5:vnir",
        "--pan",
        'HDF5:"two.h5"://pan',
        "-o",
        "out.tif",
        "--method",
        "glp-fs",
    )
    assert np.array_equal(read("out.tif"), rhopnn.sharpen(pair.hs, pair.pan, **GLP))
    with h5py.File("two.h5", "r+") as file:
        file["reflectance"], file["reflectance_uncertainty"] = pair.hs + 2, pair.hs
        file["square"], file["series"] = np.ones((6, 6, 6)), np.ones((2, 3, 14, 18))
    assert open_raster("two.h5", "HS").read([0])[0][0, 0, 0] == pair.hs[0, 0, 0] + 2
    with pytest.raises(rhopnn.InputError, match="which axis"):
        open_raster("two.h5:square", "HS", guide_shape=(36, 36))
    cli("info", "two.h5:series").refused("pick one from 1 to 2")


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("dims", [("band", "y", "x"), ("y", "x", "band")])
def test_xarray_in_and_out(pair, masked, dims):
    files = write_tifs(pair, nodata=int(pair.hs[0, 0, 0]))
    hs, pan = (rioxarray.open_rasterio(file, masked=masked) for file in files)
    hs = (hs.assign_coords(wavelength=("band", pair.wavelengths)) if masked else hs).transpose(
        *dims
    )
    options = {"wavelengths": (600, 900), "bounds": (500_030, 3_999_640, 500_500, 4_000_000), **GLP}
    fused = rhopnn.sharpen(hs, pan, **options)
    rhopnn.sharpen(*files, output="out.tif", **options)
    wanted = rioxarray.open_rasterio("out.tif", masked=masked)
    assert (fused.dims, fused.wavelength.values.tolist(), fused.band.values.tolist()) == (
        dims,
        [680, 880],
        [2, 3],
    )
    assert (fused.rio.crs, fused.rio.transform()) == (wanted.rio.crs, wanted.rio.transform())
    np.testing.assert_allclose(fused.transpose(*wanted.dims), wanted, atol=1)
    assert (fused - pan.squeeze("band", drop=True)).shape == fused.shape
    assert rhopnn.evaluate(fused, hs, pan, bands=[2, 3]).e_max < 1.2
    with pytest.raises(rhopnn.InputError, match="one of its variables"):
        rhopnn.sharpen(hs.to_dataset(name="rho"), pan)
