"""Each piece of metadata, wherever tools put it, and through every reader, command and writer."""

import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from scipy import io

import rhopnn
from rhopnn_scenes.image.raster import Band
from rhopnn_scenes.io.inputs import open_product, open_raster
from rhopnn_scenes.opening.pair import open_scene
from samples import CORNER, grid, read, write_tif

pytestmark = pytest.mark.filterwarnings("ignore:.*marked bad")
BANDS = tuple(
    Band(nm, 10 + n, 1e-4, -0.1, name, "W/m2", n != 1)
    for n, (nm, name) in enumerate([(480.5, "bleu"), (680, "красный"), (880, "IR")])
)
LISTS = """wavelength = {480.5, 680, 880}
fwhm = {10, 11, 12}
bbl = {1, 0, 1}
band names = {bleu, красный, IR}
data units = W/m2
data ignore value = 7
"""
GAINS = "data gain values = {1e-4, 1e-4, 1e-4}\ndata offset values = {-0.1, -0.1, -0.1}\n"


def write_header(fields, kind="ENVI Standard", encoding="utf-8"):
    sizes = "samples = 18\nlines = 14\nbands = 3\ndata type = 12\ninterleave = bsq\nbyte order = 0"
    place = f"map info = {{UTM, 1, 1, {CORNER[0]}, {CORNER[1]}, 30, 30, 33, North, WGS-84}}"
    Path("hs.hdr").write_text(f"ENVI\n{sizes}\nfile type = {kind}\n{place}\n{fields}", encoding)
    return "hs.hdr"


def envi(cube, fields=LISTS + GAINS, encoding="utf-8"):
    cube.tofile("hs.img")
    return write_header(fields, encoding=encoding)


def tiff_with_header(cube):
    write_header(LISTS + GAINS, "TIFF")
    return write_tif("hs.tif", cube)


def tiff(cube):
    with rasterio.open(write_tif("hs.tif", cube, grid(30), nodata=7), "r+") as file:
        file.scales, file.offsets, file.units = [1e-4] * 3, [-0.1] * 3, ["W/m2"] * 3
        for n, band in enumerate(BANDS, 1):
            file.update_tags(n, wavelength=band.wavelength, fwhm=band.fwhm, bbl=int(band.good))
            file.set_band_description(n, band.name)
    return "hs.tif"


def envi_by_gdal(cube):
    rasterio.shutil.copy(tiff(cube), "copy.img", driver="ENVI")
    with Path("copy.hdr").open("a") as header:
        header.write("data units = W/m2\n")  # which GDAL drops
    return "copy.img"


def hdf5(cube):
    with h5py.File("hs.h5", "w") as file:
        file["cube"], file["wavelength"], file["fwhm"] = (
            np.dstack(cube),
            [480.5, 680, 880],
            [10, 11, 12],
        )
        file["good_wavelengths"] = [True, False, True]
        file["cube"].attrs.update(scale_factor=1e-4, add_offset=-0.1, units="W/m2", _FillValue=7)
        file["cube"].attrs["long_name"] = [band.name for band in BANDS]
        file.attrs.update(crs="EPSG:32633", geotransform=grid(30).to_gdal())
    return "hs.h5"


READERS = {
    "envi": envi,
    "envi with reflectance gains": lambda cube: envi(
        cube, LISTS + GAINS.replace("data", "data reflectance")
    ),
    "envi with repeated fields": lambda cube: envi(
        cube,
        f"band names = {{Band 1, Band 2, Band 3}}\n{LISTS}{GAINS}"
        "data ignore value = 7.0e+000\nfwhm={10.0,11,12}",
    ),
    "envi by gdal, with an aux.xml": envi_by_gdal,
    "tiff": tiff,
    "tiff with a header": tiff_with_header,
    "vrt": lambda cube: rasterio.shutil.copy(tiff(cube), "hs.vrt", driver="VRT") or "hs.vrt",
    "hdf5": hdf5,
}
WRITERS = "out.tif", "out.hdr", "out.mat", "v73.mat"


@pytest.mark.parametrize("reader", READERS)
def test_all_metadata_survives_every_reader_command_and_writer(pair, bundle, reader, monkeypatch):
    cube = pair.hs.copy()
    cube[:, 5, 5] = 7
    hs, pan = READERS[reader](cube), write_tif("pan.tif", pair.pan, grid(5))
    assert open_raster(hs, "HS").bands == BANDS
    for position, name in enumerate(WRITERS):
        if name == "v73.mat":
            monkeypatch.setattr("rhopnn_scenes.io.writers.matlab._LARGEST_VERSION_5", 0)
        if (position + len(reader)) % 2:
            rhopnn.apply(bundle, hs, pan, output=name)
        else:
            rhopnn.sharpen(hs, pan, output=name, method="glp-fs")
        out = open_raster(name, "output")
        assert (out.bands, out.declared_nodata) == (BANDS, 7)
        assert (out.transform, out.crs.to_epsg(), (~out.read([0])[1]).sum()) == (grid(5), 32633, 36)
        assert [band.flag for band in rhopnn.evaluate(name, hs, pan).bands] == [None, "bad", None]
        if name.endswith(".mat"):
            wald = open_product(rhopnn.degrade(hs, pan, output=f"wald-{name}", ratio=2))
            assert (wald.hs.bands, h5py.is_hdf5(f"wald-{name}")) == (BANDS, name == "v73.mat")
            assert np.array_equal(wald.truth.read([2])[0][0, :5], cube[2, :5])


def test_a_large_mat_file_is_version_7_3_as_matlab_expects_it(pair, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.io.writers.matlab._LARGEST_VERSION_5", 1000)
    rhopnn.sharpen(pair.hs, pair.pan, output="out.mat", method="exp")
    assert io.matlab.matfile_version("out.mat") == (2, 0)
    with h5py.File("out.mat") as file:
        assert file["I_MS"].attrs["MATLAB_class"] == b"uint16"
        assert np.array_equal(
            file["I_MS"][()].T, np.dstack(rhopnn.sharpen(pair.hs, pair.pan, method="exp"))
        )


def wavelengths_and_warnings(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rhopnn.RhopnnWarning)
        bands = open_raster(name, "HS").bands
    notes = [str(note.message) for note in caught if note.category is rhopnn.RhopnnWarning]
    return [band.wavelength for band in bands], " ".join(notes)


@pytest.mark.parametrize(
    ("fields", "wanted", "warning"),
    [
        (
            "band names = {450-520 nm, 0.63 - 0.69 µm, B4 (760 to 900 Nanometers)}",
            [485, 660, 830],
            "",
        ),
        ("band names = {Band 1 - 480nm, R_680.5_nm, 0.88 Micrometers}", [480, 680.5, 880], ""),
        ("band names = {480.5, 680, 880}", [480.5, 680, 880], ""),
        ("band names = {wavelength=480, wl 680, 870-890}", [480, 680, 880], ""),
        ("band names = {1, 2, 3}", None, ""),
        ("band names = {Band 401, Band 402, Band 407}", None, ""),
        ("band names = {Rrs_443, Rrs_490, Rrs_560}", None, "were not used"),
        ("wavelength = {1, 2, 3}", None, "only band numbers"),
        ("wavelength = {8, 120, 224}\nwavelength units = Unknown", None, "only band numbers"),
        ("wavelength = {1, 2, 3}\nwavelength units = Nanometers", None, "only band numbers"),
        ("wavelength = {8, 10, 12}\nwavelength units = um", [8000, 10000, 12000], ""),
        (
            "wavelength = {.48, .68, .88}\nwavelength units = nm",
            [480, 680, 880],
            "read as micrometres",
        ),
    ],
)
def test_what_is_a_wavelength_and_what_is_not(pair, fields, wanted, warning):
    found, said = wavelengths_and_warnings(envi(pair.hs, fields))
    assert (found, warning in said, bool(said)) == (wanted or [None] * 3, True, bool(warning))


def test_wavelengths_that_do_not_fit_are_named(pair):
    with rasterio.open(write_tif("hs.tif", pair.hs), "r+") as file:
        file.update_tags(wavelength="{480, 680}")
    assert "does not fit its 3 bands" in wavelengths_and_warnings("hs.tif")[1]
    write_tif("hs.tif", pair.hs[:, :5])
    write_header(LISTS, "TIFF")
    assert "another size" in wavelengths_and_warnings("hs.tif")[1]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["синий", "зелёный", "красный"]),
        ("cp932", ["バンド1", "バンド2", "東京の画像"]),
        ("gbk", ["波段1", "波段2", "高光谱影像"]),
        ("cp1253", ["Κανάλι", "μπλε", "πράσινο"]),
    ],
)
def test_a_header_in_another_code_page(pair, encoding, names, monkeypatch):
    envi(pair.hs, f"band names = {{{', '.join(names)}}}", encoding)
    with pytest.warns(rhopnn.RhopnnWarning, match="is not UTF-8"):
        rhopnn.sharpen("hs.hdr", pair.pan, output="out.hdr", method="exp")
    assert [band["name"] for band in rhopnn.info("out.hdr")["bands"]] == names
    monkeypatch.setenv("RHOPNN_ENCODING", "cp866")
    assert open_raster("hs.hdr", "HS").bands[0].name == names[0].encode(encoding).decode("cp866")


@pytest.mark.parametrize(
    ("dtype", "value"),
    [
        ("u2", 65535),
        ("i2", 32767),
        ("i4", -(2**31)),
        ("f4", 3.4028235e38),
        ("f4", -3.4e38),
        ("f8", -1.7e308),
        ("f4", 9.96921e36),
    ],
)
def test_an_undeclared_border_of_a_types_limit_is_nodata(pair, dtype, value):
    cube = pair.hs.astype(dtype)
    cube[:, :, -2:] = value
    with pytest.warns(rhopnn.RhopnnWarning, match="treating it as nodata"):
        valid = open_scene(cube, pair.pan).hs.read([1])[1][0]
    assert (valid[:, :-2].all(), valid[:, -2:].any()) == (True, False)


@pytest.mark.filterwarnings("ignore:.*kept as data")
@pytest.mark.parametrize("value", [0, 65535])
@pytest.mark.parametrize("area", [np.s_[5:8, 5:9], np.s_[:3, 5:9]])
def test_a_saturated_roof_or_a_dark_lake_stays_data(pair, value, area):
    cube = pair.hs.copy()
    cube[(slice(None), *area)] = value
    assert open_scene(cube, pair.pan).hs.read([0, 1, 2])[1].all()


def test_nodata_that_one_file_of_a_set_declares_holds_for_all(pair):
    cube = pair.hs.copy()
    cube[:, 4:6, 4:6] = 9
    files = [
        write_tif(f"{n}.tif", band, grid(30), nodata=9 if n == 1 else None)
        for n, band in enumerate(cube)
    ]
    with pytest.warns(rhopnn.RhopnnWarning, match="declares the nodata value 9"):
        rhopnn.sharpen(
            files, write_tif("pan.tif", pair.pan, grid(5)), output="out.tif", method="exp"
        )
    assert read("out.tif", masked=True).mask.sum((1, 2)).tolist() == [144] * 3


def test_a_colour_table_is_not_taken_for_brightness(cli, pair):
    with rasterio.open(write_tif("map.tif", (pair.pan % 3).astype("u1")), "r+") as file:
        file.write_colormap(1, {0: (255, 0, 0), 1: (0, 90, 0), 2: (0, 0, 255)})
    cli("info", "map.tif").refused("-expand rgb")
