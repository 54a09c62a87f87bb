"""Products that are simulated, with a real product's attributes. No real pixels were at hand."""

import json
import os
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
from rasterio import warp

import rhopnn
import simulation
from rhopnn_scenes.opening.pair import open_scene
from samples import files_here, read, rmse

SHAPE, CORNER = (13, 17), (172_617.5, 2_426_872.5)
FIELDS = "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"


@pytest.fixture
def attributes(real_data):
    listed = json.loads((real_data / "prisma_l2d/root_metadata.json").read_text())
    kept = {
        k: np.bytes_(v) if isinstance(v, str) else v
        for k, v in listed.items()
        if k.startswith(("List", "L2", "Pro", "Epsg"))
    }
    return simulation.prisma_attributes() | kept | {"L2ScaleSwirMin": -0.1}


@pytest.fixture
def product(attributes):
    return simulation.write_prisma("p.he5", SHAPE, "L2D", attributes, CORNER)


def test_the_test_product_has_only_paths_that_a_real_one_has(product, real_data):
    paths, listing = [], (real_data / "prisma_l2d/hdf5_listing.txt").read_text()
    with h5py.File("p.he5") as file:
        file.visit(paths.append)
    assert [path for path in paths if f"'{path}'" not in listing] == []


def test_one_command_gives_a_georeferenced_cube_with_wavelengths(cli, product, attributes):
    with zipfile.ZipFile("p.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write("p.he5", "folder/p.he5")
        archive.writestr("__MACOSX/._p.he5", "")
    for source, output in (("p.he5", "a.tif"), ("p.zip", "b.tif")):
        result = cli("sharpen", source, "-o", output, "--method", "glp-fs", "--json").json
    assert (result["shift"], ["too few" in text for text in result["warnings"]]) == ([0, 0], [True])
    assert files_here() == ["a.tif", "b.tif", "p.he5", "p.zip"]
    with rasterio.open("a.tif") as file:
        assert (file.count, file.shape, file.crs.to_epsg(), file.nodata) == (
            234,
            (78, 102),
            32645,
            0,
        )
        assert list(file.transform)[:6] == pytest.approx(
            [5, 0, CORNER[0], 0, -5, CORNER[1]], abs=0.3
        )
        wavelengths = [float(file.tags(band)["wavelength"]) for band in file.indexes]
        assert wavelengths == pytest.approx(product.wavelengths, abs=1e-3)
        assert float(file.tags(1)["fwhm"]) == pytest.approx(
            attributes["List_Fwhm_Vnir"][-1], abs=1e-3
        )
        is_vnir = np.isin(product.wavelengths, attributes["List_Cw_Vnir"])
        assert file.scales == pytest.approx(
            np.where(is_vnir, attributes["L2ScaleVnirMax"], 1.1) / 65535
        )
        assert file.offsets == pytest.approx(np.where(is_vnir, 0, -0.1))
        fused = file.read(masked=True)
    assert np.array_equal(fused.data, read("b.tif"))
    assert np.array_equal(fused.mask, [product.pan == 0] * 234)
    assert rmse(fused[5], product.truth[5]) < 0.4 * product.truth[5].std()


def test_flags_error_codes_dark_pixels_and_dead_bands(product):
    with h5py.File("p.he5", "r+") as file:
        flags = file.attrs["List_Cw_Swir_Flags"]
        file.attrs["List_Cw_Swir_Flags"] = np.r_[0, flags[1:]]
        file[f"{FIELDS}/VNIR_PIXEL_L2_ERR_MATRIX"][6, 65, 6:9] = 1, 2, 4
        file[f"{FIELDS}/VNIR_Cube"][7, 65, 7] = 0
        file[f"{FIELDS}/VNIR_Cube"][:, 64] = 0
        file[FIELDS.replace("HCO", "PCO") + "/PIXEL_L2_ERR_MATRIX"][40, 50] = 4
    scene = open_scene("p.he5")
    values, valid = scene.hs.read([2, 0, 1])
    assert scene.hs.count == 233
    assert np.array_equal(values[0], product.hs[2])
    assert (valid[1, 6, 6:9].tolist(), valid[1, 7, 7], valid[2].any()) == (
        [False, True, False],
        True,
        False,
    )
    assert (scene.guide.read([0])[1][0] != (product.pan > 0)).sum() == 1


@pytest.mark.parametrize("level", ["L1", "L2B", "L2C"])
def test_swath_levels_carry_their_geolocation(attributes, level):
    simulation.write_prisma("p.he5", SHAPE, level, attributes, CORNER, share=0.95)
    rhopnn.sharpen("p.he5", output="out.tif", method="exp", bands=[1], bounds=(12, 6, 90, 66))
    with rasterio.open("out.tif") as file:
        points, crs = file.gcps
        assert file.scales[0] == pytest.approx(
            0.01 if level == "L1" else attributes["L2ScaleVnirMax"] / 65535
        )
        arrays = read(file.tags(ns="GEOLOCATION")["X_DATASET"])
    point = points[len(points) // 2]
    (east,), (north,) = warp.transform(crs, 32645, [point.x], [point.y])
    assert (east, north) == pytest.approx(
        (CORNER[0] + 5 * (point.col + 12), CORNER[1] - 5 * (point.row + 6)), abs=1
    )
    assert arrays[:, int(point.row), int(point.col)] == pytest.approx([point.x, point.y], abs=1e-6)
    assert arrays.shape == (2, 60, 78)


def test_without_geolocation_the_corners_place_it_with_a_warning(product):
    with h5py.File("p.he5", "r+") as file:
        del file["HDFEOS/SWATHS/PRS_L2D_PCO/Geolocation Fields"]
        file.attrs["Product_URcorner_easting"] = file.attrs["Product_ULcorner_easting"] + 30 * 16
    with pytest.warns(rhopnn.RhopnnWarning, match="placed by its corner"):
        transform = open_scene("p.he5").guide.transform
    assert (transform.c, transform.f) == pytest.approx(CORNER, abs=0.3)


def test_broken_products_are_refused(cli, product):
    with zipfile.ZipFile("none.zip", "w") as archive:
        archive.writestr("readme.txt", "")
    cli("info", "none.zip").refused("with no PRISMA")
    h5py.File("other.he5", "w").close()
    cli("info", "other.he5").refused("no one obvious cube")
    with h5py.File("p.he5", "r+") as file:
        del file.attrs["L2ScaleVnirMax"]
    cli("info", "p.he5").refused("L2ScaleVnirMax")
    os.truncate("p.he5", 9000)
    cli("sharpen", "p.he5", "-o", "out.tif").refused("truncated")
