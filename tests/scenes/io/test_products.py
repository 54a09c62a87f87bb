"""Products as they are delivered: by their folder, their archive or their main file."""

import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import products
import rhopnn
import simulation
from rhopnn_scenes.io.inputs import open_guide, open_raster
from rhopnn_scenes.opening.pair import open_scene
from samples import grid, in_a_process, read, rmse, write_tif

pytestmark = pytest.mark.filterwarnings("ignore:.*marked bad")


@pytest.fixture(scope="module")
def pair():
    return simulation.pair((20, 24))


@pytest.fixture
def pan(pair):
    return write_tif("pan.tif", pair.pan, grid(5))


def zipped(folder):
    return shutil.make_archive("delivered", "zip", ".", folder)


def column(raster, name):
    return [getattr(band, name) for band in raster.bands]


@pytest.mark.parametrize("level", ["L1C", "L2A"])
def test_enmap(pair, pan, level):
    folder = products.write_enmap(pair, level)
    with tarfile.open("order.tar.gz", "w:gz") as archive:
        archive.add(zipped(folder), "order/ENMAP.HSI.L2A/product.ZIP")
    for name in (
        folder,
        *folder.glob("*META*"),
        *folder.glob("*SPECTRAL*"),
        "delivered.zip",
        "order.tar.gz",
    ):
        cube = open_raster(name, "HS")
        values, valid = cube.read([0, 1, 2])
        assert (np.array_equal(values[valid], pair.hs[valid]), (~valid).sum()) == (True, 3)
        assert (column(cube, "wavelength"), column(cube, "fwhm")) == ([480, 680, 880], [7.5] * 3)
        assert (column(cube, "scale"), column(cube, "offset")) == ([1e-4, 2e-4, 3e-4], [0.02] * 3)
    in_a_process("sharpen", "order.tar.gz", "--pan", pan, "-o", "out.tif", "--method", "glp-fs")
    assert rmse(read("out.tif", masked=True)[0], pair.truth[0]) < 0.3 * pair.truth[0].std()
    assert bool(rhopnn.info("out.tif")["bands"][0]["unit"]) == (level == "L1C")


@pytest.mark.parametrize("variable", ["reflectance", "radiance"])
def test_emit_is_placed_exactly_by_its_table_or_by_its_arrays(pair, pan, variable):
    errors = []
    for with_arrays in (False, True):
        name = products.write_emit(pair, variable, with_arrays)
        result = rhopnn.sharpen(name, pan, output=f"{with_arrays}.tif", method="local-gain")
        errors.append(rmse(read(f"{with_arrays}.tif", masked=True)[1], pair.truth[1]))
    assert [(b.wavelength, b.flag) for b in result.bands] == [
        (480, None),
        (680, None),
        (880, "bad"),
    ]
    as_stored = rhopnn.sharpen(
        products.write_emit(pair, variable, False), pan, method="local-gain", register="off"
    )
    assert max(errors) < 0.7 * rmse(as_stored[1], pair.truth[1])
    described = in_a_process("info", name)
    assert (described["height"], described["width"], described["crs"]) == (50, 60, "EPSG:4326")
    assert (described["bands"][0]["fwhm"], described["bands"][0]["unit"]) == (8.5, "uW/cm^2/SR/nm")


def test_neon(pair, pan):
    name = products.write_neon(pair)
    for source in (name, zipped(name)):
        cube = open_raster(source, "HS")
        values, valid = cube.read([2, 0])
        assert (np.array_equal(values[valid], pair.hs[[2, 0]][valid]), (~valid).sum()) == (True, 2)
        assert (cube.transform, cube.crs.to_epsg()) == (grid(30), 32633)
        assert (column(cube, "scale"), column(cube, "good")) == ([1e-4] * 3, [True, True, False])
    made = in_a_process("sharpen", name, "--pan", pan, "-o", "out.tif", "--method", "glp-fs")
    assert [band["wavelength"] for band in made["bands"]] == [480, 680, 880]


@pytest.mark.parametrize("level", ["1C", "2A"])
def test_sentinel_2_as_a_guide(cli, pair, level):
    folder, hs = products.write_sentinel2(pair, level), write_tif("hs.tif", pair.hs, grid(60))
    for name in (folder, folder / f"MTD_MSIL{level}.xml", zipped(folder)):
        bands = open_guide(name)
        assert [(b.bands[0].name, b.transform.a) for b in bands] == [
            ("B02", 10),
            ("B08", 10),
            ("B12", 20),
        ]
        for band, truth in zip(bands, pair.truth[[0, 2, 1]], strict=True):
            values, valid = band.read([0])
            assert (values[valid].mean(), (~valid).sum()) == (pytest.approx(truth.mean(), abs=2), 1)
    (alone,) = open_guide(min(folder.rglob("*B08*")))
    assert alone.read([0])[0][0, 5, 5] == pytest.approx(pair.truth[2, 5, 5], abs=1)
    made = in_a_process("sharpen", hs, "--pan", "delivered.zip", "-o", "out.tif", "--no-tune")
    assert made["guide_bands"] == 3
    assert rmse(read("out.tif", masked=True), pair.truth) < 0.1 * pair.truth[1].std()
    cli("sharpen", folder, "--pan", hs, "-o", "x.tif").refused("can only be a guide")


@pytest.mark.parametrize(
    ("level", "missing"), [("L1", [1, 2, 4]), ("L2B", [1, 3, 4]), ("L2D", [1, 3, 4])]
)
def test_prismas_error_codes_and_radiance_unit(level, missing):
    simulation.write_prisma("p.he5", (13, 17), level)
    with h5py.File("p.he5", "r+") as file:
        fields = file[f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields"]
        next(fields[key] for key in fields if key.startswith("VNIR_PIXEL"))[6, 65, 6:11] = range(5)
    cube = open_scene("p.he5").hs
    assert np.flatnonzero(~cube.read([0])[1][0, 6, 6:11]).tolist() == missing
    assert cube.bands[0].unit == ("" if level == "L2D" else "W m-2 sr-1 um-1")


def test_incomplete_or_several_products_are_refused(cli, pair):
    first, second = (products.write_enmap(pair, level) for level in ("L1C", "L2A"))
    cli("info", ".").refused("holds 2 products")
    write_tif(next(first.glob("*SPECTRAL*")), pair.hs[:2], grid(30))
    cli("info", first).refused("lists 3 bands, but the image has 2")
    next(second.glob("*SPECTRAL*")).unlink()
    cli("info", second).refused("has no SPECTRAL_IMAGE")
    Path("cut.zip").write_bytes(Path(zipped(first)).read_bytes()[:300])
    cli("info", "cut.zip").refused("truncated")
