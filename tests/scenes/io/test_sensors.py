"""One test for each further sensor's product, on small files in its layout."""

import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from rasterio import warp

import products
import rhopnn
from rhopnn_scenes.io.inputs import open_any, open_guide
from samples import CORNER, grid, in_a_process, noise, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
CUBE = (2000 + 300 * noise((3, 10, 14))).astype("i2")
NM = [480.0, 680.0, 880.0]
CLOUD = np.zeros((10, 14), "u1")
CLOUD[2:4, 5:9] = 1


def column(raster, key):
    return [getattr(band, key) for band in raster.bands]


def pixels(raster):
    return raster.read(range(raster.count))[0]


def masked(raster):
    return np.any([pixels(mask)[0] for mask in raster.masks], axis=0)


def degrees():
    x, y = np.meshgrid(CORNER[0] + 15 + 30 * np.arange(14), CORNER[1] - 15 - 30 * np.arange(10))
    return np.reshape(warp.transform("EPSG:32633", "EPSG:4326", x.ravel(), y.ravel()), (2, 10, 14))


def write_mtl(path, **fields):
    lines = "".join(f"  {key} = {value}\n" for key, value in fields.items())
    Path(path).write_text(f"GROUP = FILE\n{lines}END_GROUP = FILE\nEND\n")


def put(file, key, values, dims, **attrs):
    data = file.create_dataset(key, data=values)
    data.attrs.update(attrs)
    for axis, name in zip(data.dims, dims.split(), strict=True):
        axis.label = name


def test_hyperion():
    Path("scene").mkdir()
    stem = "scene/EO1H1980262002170110KZ"
    names = [write_tif(f"{stem}_B{n:03}_L1GST.TIF", CUBE[0], grid(30)) for n in (1, 57, 77, 224)]
    write_mtl(f"{stem}_MTL_L1GST.TXT", SCALING_FACTOR_VNIR=40, SCALING_FACTOR_SWIR=50)
    cube = open_any("scene").hs
    assert column(cube, "wavelength") == pytest.approx([355.59, 925.41, 912.45, 2395.5], abs=0.1)
    assert column(cube, "scale") == [1 / 40, 1 / 40, 1 / 50, 1 / 50]
    assert column(cube, "good") == [False, True, True, True]
    assert open_any(names[2]).hs.bands == cube.bands[2:3]
    assert in_a_process("info", "scene")["product"] == "Hyperion"
    Path(f"{stem}_MTL_L1GST.TXT").write_text("GROUP = FILE\n SCALING_FACTOR_VNIR = 4")
    with pytest.raises(rhopnn.InputError, match="cut short"):
        open_any("scene")


def test_ali():
    stem, pan = "EO1A1980262002170110KZ", CUBE[0].repeat(3, 0).repeat(3, 1)
    write_tif(f"{stem}_B01_L1T.TIF", pan, grid(10))
    write_tif(f"{stem}_B05_L1T.TIF", CUBE[1], grid(30))
    write_mtl(f"{stem}_MTL_L1T.TXT", BAND5_SCALING_FACTOR=0.018, BAND5_OFFSET=-1.3)
    (guide,) = open_guide(".")
    assert np.array_equal(pixels(guide)[0], pan)
    (red,) = open_any(".").hs.bands
    assert (red.wavelength, red.scale, red.offset) == (660, 0.018, -1.3)


@pytest.mark.parametrize(
    ("band", "clear", "cloud"),
    [("QA_PIXEL", 21824, 22280), ("QA_PIXEL", 21952, 23888), ("BQA", 2720, 2976)],
)
def test_landsat(band, clear, cloud):
    stem, pan = "LC08_L1TP_195025_20130707_20200912_02_T1", CUBE[0].repeat(2, 0).repeat(2, 1)
    pan[0, 0] = 0
    write_mtl(f"{stem}_MTL.txt", REFLECTANCE_MULT_BAND_4="2.0E-05", REFLECTANCE_ADD_BAND_4=-0.1)
    with tarfile.open("scene.tar", "w") as archive:
        archive.add(f"{stem}_MTL.txt")
        archive.add(write_tif(f"{stem}_B8.TIF", pan, grid(15)))
        archive.add(write_tif(f"{stem}_B4.TIF", CUBE[1], grid(30)))
        archive.add(write_tif(f"{stem}_B10.TIF", CUBE[2], grid(30)))
        archive.add(
            write_tif(f"{stem}_{band}.TIF", np.where(CLOUD, cloud, clear).astype("u2"), grid(30))
        )
    for source in ("scene.tar", ".", f"{stem}_B8.TIF"):
        (guide,) = open_guide(source)
        assert np.array_equal(guide.read([0])[1][0], pan != 0)
        assert np.array_equal(masked(guide), CLOUD)
    (red,) = open_any("scene.tar").hs.bands
    assert (red.wavelength, red.scale, red.offset) == (655, 2e-5, -0.1)


def test_desis():
    stem = "DESIS-HSI-L2A-DT01_001-20200101T100000-V0215-"
    bands = "".join(
        f"<band><bandNumber>{n}</bandNumber><wavelengthCenterOfBand>{NM[n - 1]}"
        f"</wavelengthCenterOfBand><gainOfBand>{n}e-4</gainOfBand></band>"
        for n in (2, 1, 3)
    )
    xml = f"<hsi_doc><bandCharacterisation>{bands}</bandCharacterisation></hsi_doc>"
    Path(f"{stem}METADATA.xml").write_text(xml)
    write_tif(f"{stem}SPECTRAL_IMAGE.tif", CUBE, grid(30))
    flags = np.zeros((10, 10, 14), "u1")
    flags[1], flags[5] = 1, CLOUD
    write_tif(f"{stem}QL_QUALITY-2.tif", flags, grid(30))
    product = open_any(".")
    assert (product.name, column(product.hs, "wavelength")) == ("DESIS", NM)
    assert column(product.hs, "scale") == [1e-4, 2e-4, 3e-4]
    assert np.array_equal(masked(product.hs), CLOUD)


@pytest.mark.parametrize("copy", ["SPECTRAL_IMAGE-clip.tif", "SPECTRAL_IMAGE_vnir.tif"])
def test_no_neighbour_is_read_in_place_of_enmaps_image(pair, copy):
    folder = products.write_enmap(pair)
    other = write_tif(folder / f"{folder}-{copy}", CUBE, grid(30))
    cog = write_tif(folder / f"{folder}-SPECTRAL_IMAGE_COG.tif", CUBE[:, :5], grid(30))
    (folder / "notes_metadata.xml").write_text("not XML")
    for source in (folder, folder / f"{folder}-SPECTRAL_IMAGE.TIF"):
        assert open_any(source).hs.shape == pair.hs.shape[1:]
    assert (open_any(other).hs.shape, open_any(cog).hs.shape) == ((10, 14), (5, 14))


def test_aviris():
    Path("line").mkdir()
    stem = "line/f190821t01p00r12rdn_e"
    np.moveaxis(CUBE, 0, -1).astype(">i2").tofile(f"{stem}_sc01_ort_img")
    header = "samples = 14\nlines = 10\nbands = 3\ndata type = 2\ninterleave = bip\nbyte order = 1"
    Path(f"{stem}_sc01_ort_img.hdr").write_text(f"ENVI\n{header}\n")
    Path(f"{stem}_gain").write_text("300.0 1\n600.0 2\n1200.0 3\n")
    Path(f"{stem}.spc").write_text("".join(f"{nm} 9.8 0.5 0.5 {n}\n" for n, nm in enumerate(NM)))
    cube = open_any(shutil.make_archive("line", "gztar", ".", "line")).hs
    assert (column(cube, "scale"), column(cube, "wavelength")) == ([1 / 300, 1 / 600, 1 / 1200], NM)
    assert np.array_equal(pixels(cube), CUBE)
    Path(f"{stem}_gain").write_text("300.0 1\n")
    with pytest.raises(rhopnn.InputError, match="each of the 3 bands"):
        open_any("line")


@pytest.mark.parametrize(
    ("kind", "zone", "code"), [("GRIDS", 33, 32633), ("GRIDS", -33, 32733), ("SWATHS", 0, 4326)]
)
def test_tanager(kind, zone, code):
    with h5py.File("scene.h5", "w") as file:
        root = file.create_group(f"HDFEOS/{kind}/HYP")
        root["Data Fields/toa_radiance"] = CUBE.astype("f4")
        root["Data Fields/toa_radiance"].attrs.update(wavelengths=NM, good_wavelengths=[1, 0, 1])
        root["Data Fields/beta_cloud_mask"], root["Data Fields/nodata_pixels"] = CLOUD, CLOUD[::-1]
        if not zone:
            root["Geolocation Fields/Longitude"], root["Geolocation Fields/Latitude"] = degrees()
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            f"\tUpperLeftPointMtrs=(500000.0,4000000.0)\n\tLowerRightMtrs=(500420.0,3999700.0)\n"
            f"\tZoneCode={zone}\n"
        )
    cube = open_any("scene.h5").hs
    assert (cube.crs.to_epsg(), cube.transform) == (code, grid(30) if zone else None)
    assert (column(cube, "wavelength"), column(cube, "good")) == (NM, [True, False, True])
    assert np.array_equal(masked(cube), CLOUD)
    assert np.array_equal(cube.read([0])[1][0], CLOUD[::-1] == 0)


def test_pace_level_2():
    image = "number_of_lines pixels_per_line"
    with h5py.File("pace.nc", "w") as file:
        put(
            file,
            "geophysical_data/Rrs",
            np.moveaxis(CUBE, 0, -1),
            f"{image} wavelength_3d",
            scale_factor=2e-6,
        )
        put(file, "sensor_band_parameters/wavelength_3d", NM, "wavelength_3d")
        meanings = {"flag_meanings": "LAND CLDICE", "flag_masks": [2, 512]}
        put(file, "geophysical_data/l2_flags", 2 + 512 * CLOUD.astype("i4"), image, **meanings)
        for name, values in zip(("longitude", "latitude"), degrees(), strict=True):
            put(file, f"navigation_data/{name}", values, image)
    cube = open_any("pace.nc").hs
    assert (column(cube, "wavelength"), cube.bands[0].scale) == (NM, 2e-6)
    assert np.array_equal(pixels(cube), CUBE)
    assert np.array_equal(pixels(cube.geolocation), degrees())
    assert np.array_equal(masked(cube), CLOUD)


def test_pace_level_1_joins_its_three_detectors():
    with h5py.File("pace.nc", "w") as file:
        for n, name in enumerate(("blue", "red", "SWIR")):
            put(file, f"observation_data/rhot_{name}", CUBE + n, f"{name}_bands scans pixels")
            put(file, f"sensor_band_parameters/{name}_wavelength", np.add(NM, n), f"{name}_bands")
    cube = open_any("pace.nc").hs
    assert column(cube, "wavelength")[::3] == [480, 481, 482]
    assert np.array_equal(pixels(cube)[6:], CUBE + 2)


def test_acolite():
    with h5py.File("L2R.nc", "w") as file:
        for nm, band in zip((1610, 490, 865), CUBE, strict=True):
            put(file, f"rhos_{nm}", band, "y x", wavelength=nm + 0.25)
            put(file, f"rhot_{nm}", band + 9, "y x")
    surface, top = open_any("L2R.nc").hs, open_any("L2R.nc:rhot").hs
    assert column(surface, "wavelength") == [490.25, 865.25, 1610.25]
    assert np.array_equal(pixels(surface), CUBE[[1, 2, 0]])
    assert np.array_equal(pixels(top), pixels(surface) + 9)
    assert open_any("L2R.nc:rhos_865").hs.count == 1


def test_real_landsat_bands_without_their_metadata_are_a_cube_with_its_pan(real_data):
    described = rhopnn.info(real_data / "landsat8_marburg")
    assert (described["product"], described["count"], round(described["ratio"])) == (
        "Landsat",
        7,
        2,
    )
