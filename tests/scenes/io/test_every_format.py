"""Each input format goes through a real process, whose exit code shows a crash at exit."""

import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio.shutil

import simulation
from samples import grid, in_a_process, read, rmse, write_mat, write_tif, write_tifs


def geotiff(pair):
    hs, pan = write_tifs(pair)
    return hs, "--pan", pan


def converted(name, driver):
    def write(pair):
        hs, *pan = geotiff(pair)
        rasterio.shutil.copy(hs, name, driver=driver)
        return name, *pan

    return write


def one_file_a_band(pair):
    bands = [write_tif(f"{n}.tif", band, grid(30)) for n, band in enumerate(pair.hs)]
    return *bands, *geotiff(pair)[1:]


def npy(pair):
    np.save("hs.npy", pair.hs)
    np.save("pan.npy", pair.pan)
    return "hs.npy", "--pan", "pan.npy"


def mat_v73(pair):
    with h5py.File("scene.mat", "w", userblock_size=512) as file:
        file["I_MS_LR"], file["I_PAN"] = np.dstack(pair.hs).T, pair.pan.T
    return ("scene.mat",)


FORMATS = {
    "geotiff": geotiff,
    "envi": converted("hs.img", "ENVI"),
    "vrt": converted("hs.vrt", "VRT"),
    "one file a band": one_file_a_band,
    "netcdf": converted("hs.nc", "netCDF"),
    "npy": npy,
    "mat v5": lambda pair: (write_mat("scene.mat", pair),),
    "mat v7.3": mat_v73,
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_pair_is_sharpened_and_the_process_ends_well(name, pair):
    in_a_process("sharpen", *FORMATS[name](pair), "-o", "out.tif", "--method", "glp-fs")
    assert rmse(read("out.tif")[0], pair.truth[0]) < 0.3 * pair.truth[0].std()


@pytest.mark.parametrize(("name", "level"), [("p.he5", "L2C"), ("p.zip", "L2D")])
def test_a_prisma_product_is_sharpened_and_the_process_ends_well(name, level):
    pair = simulation.write_prisma(Path("p.he5"), (13, 17), level)
    with zipfile.ZipFile("p.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("p.he5")
    in_a_process("sharpen", name, "-o", "out.tif", "--bands", "6", "--components", 1)
    assert rmse(read("out.tif", masked=True), pair.truth[5]) < 0.4 * pair.truth[5].std()
