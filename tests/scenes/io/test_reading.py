"""Files as people save them give the same as clean ones."""

import json
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from scipy import io

import rhopnn
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.settings import read_config
from samples import grid, read, write_tif, write_tifs

CUBE = np.arange(3 * 4 * 5).reshape(3, 4, 5) - 9
HEADER = """ENVI
description = {Café,
  x = 1}
samples = 5
lines = 4
bands = 3
header offset = 0
data type = 2
interleave = bsq
byte order = 0
map info = {UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84}
data ignore value = -9
wavelength units = Nanometers
wavelength = {480.5, 680,
 880}
fwhm = {10, 11, 12}
bbl = {1, 0, 1}
band names = {bleu, rouge é, IR}
"""
SAVED_AS = {
    "clean": lambda text: text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "latin-1": lambda text: text.encode("latin-1"),
    "a stray byte": lambda text: text.encode().replace(b"Caf", b"\xb5Caf"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "blank lines and tabs": lambda text: (
        "\n" + text.replace("\n", " \n\n\t").replace(" = ", "\t=")
    ).encode(),
    "upper-case keys": lambda text: re.sub(
        r"(?m)^[\w -]+(?==)", lambda m: m[0].upper(), text
    ).encode(),
    "no final newline": lambda text: text.strip().encode(),
}


def write_envi(header=HEADER, data=None, name="cube.img", header_name="cube.hdr"):
    Path(header_name).write_bytes(header if isinstance(header, bytes) else header.encode())
    Path(name).write_bytes(CUBE.astype("<i2").tobytes() if data is None else data)
    return name


def assert_is_the_cube(path):
    raster = open_raster(path, "HS")
    values, valid = raster.read([0, 1, 2])
    assert np.array_equal(values, CUBE)
    assert np.array_equal(valid, CUBE != -9)
    described = [(band.wavelength, band.fwhm, band.good, band.name) for band in raster.bands]
    assert described == [
        (480.5, 10, True, "bleu"),
        (680, 11, False, "rouge é"),
        (880, 12, True, "IR"),
    ]
    assert (raster.crs.to_epsg(), raster.transform) == (32633, grid(30))


@pytest.mark.parametrize("way", SAVED_AS)
def test_envi_headers_however_they_are_saved(way):
    assert_is_the_cube(write_envi(SAVED_AS[way](HEADER)))


@pytest.mark.parametrize(
    ("interleave", "axes"), [("bsq", (0, 1, 2)), ("BIL", (1, 0, 2)), ("bip", (1, 2, 0))]
)
@pytest.mark.parametrize(
    ("order", "code", "dtype"), [(0, 2, "<i2"), (1, 2, ">i2"), (1, 4, ">f4"), (0, 14, "<i8")]
)
def test_envi_layouts(interleave, axes, order, code, dtype):
    header = HEADER.replace("bsq", interleave).replace("order = 0", f"order = {order}")
    header = header.replace("type = 2", f"type = {code}").replace("offset = 0", "offset = 3")
    assert_is_the_cube(write_envi(header, b"abc" + CUBE.transpose(axes).astype(dtype).tobytes()))


@pytest.mark.parametrize(
    ("data", "header"),
    [("a", "a.hdr"), ("a.bil", "a.bil.hdr"), ("A.DAT", "A.HDR"), ("a.1.img", "a.1.hdr")],
)
def test_envi_named_by_either_file(data, header):
    write_envi(name=data, header_name=header)
    assert_is_the_cube(data)
    assert_is_the_cube(header)


@pytest.mark.parametrize(
    "units", ["", "Unknown", "micrometer", "Micrometers", "µm", "um", "microns"]
)
def test_envi_micrometres_stated_or_not(units):
    header = HEADER.replace("480.5, 680,\n 880", ".4805, .68, 8.8e-1,").replace(
        "10, 11, 12", ".01,.011,.012"
    )
    header = header.replace(
        "wavelength units = Nanometers", f"wavelength units = {units}" if units else "; none"
    )
    assert_is_the_cube(write_envi(header.encode("latin-1")))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("480.5", "480,5", "lists 4 values for 3 bands"),
        ("680", "red", "not a number"),
        ("lines = 4", "lines = 5", "truncated"),
        ("lines = 4", "", "no 'lines'"),
        ("lines = 4", "lines = 4\nlines = 2", "twice"),
        ("880}", "880", "never closed"),
        ("map info =", "map info", "lacks its equals sign"),
        ("map info", "\x1b[32mmap info", "control characters"),
        ("type = 2", "type = 6", "data type 6"),
        ("interleave = bsq", "", "interleave must be"),
        ("30, 30, 33", "0, 30, 33", "no pixel size"),
    ],
)
def test_doubtful_envi_headers_get_a_message(old, new, cause):
    with pytest.raises(rhopnn.InputError, match=cause):
        open_raster(write_envi(HEADER.replace(old, new)), "HS")


def test_envi_files_from_other_tools_read_as_gdal_reads_them(real_data):
    first = {}
    for data in (path for path in (real_data / "envi").iterdir() if path.suffix != ".hdr"):
        raster = open_raster(data, "HS")
        assert np.array_equal(raster.read(range(raster.count))[0], read(data))
        first[data.stem] = raster.bands[0].wavelength
    assert all(350 < wavelength < 500 for wavelength in first.values()), first
    assert first["envi_wl_implicit_um"] == first["envi_wl_implicit_nm"]


@pytest.mark.filterwarnings("ignore:.*marked bad")
def test_bad_bands_are_only_interpolated_and_stay_marked(pair, bundle):
    header = "ENVI\nsamples=18\nlines=14\nbands=3\ndata type=12\n"
    header += "interleave=bsq\nbyte order=0\nbbl={1,0,1}"
    with pytest.warns(rhopnn.RhopnnWarning, match=r"band\(s\) 2: marked bad"):
        rhopnn.apply(bundle, write_envi(header, pair.hs.tobytes()), pair.pan, output="out.tif")
    assert np.array_equal(read("out.tif")[1], rhopnn.sharpen("cube.img", pair.pan, method="exp")[1])
    assert [band["good"] for band in rhopnn.info("out.tif")["bands"]] == [True, False, True]


def write_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T


def assert_is_the_pair(scene, pair, wavelengths=True):
    assert np.array_equal(scene.hs.read([0, 1, 2])[0], pair.hs)
    assert np.array_equal(scene.guide.read([0])[0][0], pair.pan)
    assert [b.wavelength for b in scene.bands] == ([480, 680, 880] if wavelengths else [None] * 3)


@pytest.mark.parametrize("save", [io.savemat, write_v73])
@pytest.mark.parametrize(
    "names", [("I_MS_LR", "I_PAN", "wavelengths"), ("cube", "P", "Wavelength_um")]
)
@pytest.mark.parametrize("shape", [(1, 3), (3, 1), None])
def test_mat_files(pair, save, names, shape):
    variables = {
        names[0]: np.dstack(pair.hs),
        names[1]: pair.pan,
        "I_MS": np.dstack(pair.truth),
        "ratio": 6,
    }
    if shape:
        variables[names[2]] = pair.wavelengths.reshape(shape) / (1000 if "um" in names[2] else 1)
    save("scene.mat", variables)
    scene = open_scene("scene.mat")
    assert_is_the_pair(scene, pair, bool(shape))
    assert (scene.axes[0].offset, scene.truth) == (3, None)


def test_mat_files_apart_with_bands_first_or_in_doubt(pair):
    io.savemat("hs.mat", {"image": pair.hs})
    io.savemat("pan.mat", {"image": pair.pan})
    assert_is_the_pair(open_scene("hs.mat", "pan.mat"), pair, False)
    io.savemat("two.mat", {"a": np.dstack(pair.hs), "p": pair.pan, "q": pair.pan})
    with pytest.raises(rhopnn.InputError, match="which variable is the PAN"):
        open_scene("two.mat")


def test_npy_with_the_bands_first_last_or_in_doubt(pair):
    np.save("pan.npy", pair.pan)
    for cube in (pair.hs, np.asfortranarray(np.dstack(pair.hs)).astype(">u2")):
        np.save("hs.npy", cube)
        assert_is_the_pair(open_scene("hs.npy", "pan.npy"), pair, False)
    np.save("hs.npy", np.ones((6, 6, 6)))
    with pytest.raises(rhopnn.InputError, match="first or last"):
        open_scene("hs.npy", np.ones((36, 36)))
    np.save("hs.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(rhopnn.InputError, match="NumPy array"):
        open_scene("hs.npy", "pan.npy")


def test_vrt_and_one_file_a_band(pair):
    hs, pan = write_tifs(pair)
    rasterio.shutil.copy(hs, "hs.vrt", driver="VRT")
    assert_is_the_pair(open_scene("hs.vrt", pan), pair)
    kinds = zip(pair.hs, pair.wavelengths, ("u2", "i4", "f4"), strict=True)
    files = [
        write_tif(f"{nm}.tif", band.astype(dtype), grid(30), [nm]) for band, nm, dtype in kinds
    ]
    assert_is_the_pair(open_scene(files, pan), pair)
    with pytest.raises(rhopnn.InputError, match="same map grid"):
        open_scene([files[0], write_tif("moved.tif", pair.hs[1], grid(30, 15))], pan)


def test_wavelengths_wherever_a_geotiff_keeps_them():
    with rasterio.open(write_tif("a.tif", CUBE.astype("i2")), "r+") as file:
        file.update_tags(1, WAVELENGTH=0.48, WAVELENGTH_UNITS="Micrometers")
        file.update_tags(2, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=0.68)
        file.set_band_description(3, "band 3 (880.0 Nanometers)")
    assert [band.wavelength for band in open_raster("a.tif", "HS").bands] == [480, 680, 880]


def test_a_fourth_8_bit_band_is_alpha_only_if_it_looks_like_one():
    cube = np.random.default_rng(0).integers(0, 9, (4, 6, 6), "u1")
    assert open_raster(write_tif("a.tif", cube), "HS").read([0, 1, 2, 3])[1].all()
    cube[3] = 255 * (cube[3] > 2)
    raster = open_raster(write_tif("a.tif", cube), "HS")
    assert (raster.count, raster.read([0])[1][0].tolist()) == (3, (cube[3] > 0).tolist())


@pytest.mark.parametrize("way", SAVED_AS)
def test_config_files_however_they_are_saved(way):
    wanted = {"gamma": 0.5, "spatial_loss": "abs", "seed": 3}
    for text in (
        '# réglage\ngamma = 0.5\nspatial-loss = "abs"\nseed = 3\n',
        json.dumps(wanted, indent=1),
    ):
        Path("config").write_bytes(SAVED_AS[way](text))
        assert read_config(Path("config")) == wanted


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("gama = 1", "did you mean gamma"),
        ("gamma = 0,5", "line 1"),
        ("seed = 1.5", "whole number"),
        ("seed = true", "whole number"),
        ('{"seed": 1, "Seed": 2}', "twice"),
        ("gamma_low = 0.7", "below gamma"),
    ],
)
def test_doubtful_config_files_get_a_message(text, cause):
    Path("config.toml").write_text(text)
    with pytest.raises(rhopnn.InputError, match=f"config.toml.*{cause}"):
        read_config(Path("config.toml"))


def test_flags_override_the_config_file(cli, scene):
    Path("config.toml").write_text("gamma = 0.5\nseed = 4")
    arguments = (
        "sharpen",
        scene,
        "-o",
        "o.tif",
        "--method",
        "exp",
        "--config",
        "config.toml",
        "--gamma",
        0.4,
    )
    settings = cli(*arguments, "--json").json["settings"]
    assert (settings["gamma"], settings["seed"]) == (0.4, 4)
