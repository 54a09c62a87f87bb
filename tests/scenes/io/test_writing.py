import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy import io

import rhopnn
from samples import files_here, grid, read, write_tifs

NASTY = "a},\nlines = 1\x1b[2J {b"


@pytest.fixture
def write(pair):
    hs, pan = write_tifs(pair, nodata=9)
    with rasterio.open(hs, "r+") as file:
        file.scales, file.offsets = (1e-4, 2e-4, 3e-4), (0, -0.1, 0.5)
        file.set_band_description(1, NASTY)
    pixels = rhopnn.sharpen(hs, pan, method="glp-fs")
    return lambda output, **options: (
        rhopnn.sharpen(hs, pan, output=output, method="glp-fs", **options) and pixels
    )


@pytest.mark.parametrize(
    ("output", "data"),
    [("o.tif", "o.tif"), ("o.hdr", "o.img"), ("o.bsq", "o.bsq"), ("o.dat.hdr", "o.dat")],
)
def test_gdal_finds_everything(write, output, data):
    pixels = write(output)
    with rasterio.open(data) as file:
        assert np.array_equal(file.read(), pixels)
        assert (file.crs.to_epsg(), file.transform, file.nodata) == (32633, grid(5), 9)
        assert (file.scales, file.offsets) == ((1e-4, 2e-4, 3e-4), (0, -0.1, 0.5))
        assert (float(file.tags(2)["wavelength"]), file.tags(2)["wavelength_units"]) == (
            680,
            "Nanometers",
        )
        imagery = file.tags(2, ns="IMAGERY")
        assert [float(imagery[key]) for key in ("CENTRAL_WAVELENGTH_UM", "FWHM_UM")] == [0.68, 0.01]
        assert "\n" not in file.descriptions[0]
    assert not any("partial" in name or "aux" in name for name in files_here())


@pytest.mark.parametrize("output", ["o.tif", "o.img", "o.mat"])
def test_rhopnn_reads_back_all_that_it_wrote(write, output):
    write(output, gamma=0.5)
    made = rhopnn.info(output)
    assert (made["kind"], made["crs"], made["nodata"], made["settings"]["gamma"]) == (
        "output",
        "EPSG:32633",
        9,
        0.5,
    )
    assert (made["transform"], made["software"]) == (
        list(grid(5))[:6],
        f"rhopnn {rhopnn.__version__}",
    )
    assert [made["bands"][1][key] for key in ("wavelength", "fwhm", "scale", "offset")] == [
        680,
        10,
        2e-4,
        -0.1,
    ]


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32", "float64"])
def test_scipy_reads_the_mat_output(write, dtype):
    pixels = write("o.mat", dtype=dtype)
    saved = io.loadmat("o.mat")
    assert (saved["I_MS"].dtype, saved["wavelengths"].tolist()) == (dtype, [[480, 680, 880]])
    np.testing.assert_allclose(saved["I_MS"], np.dstack(pixels), atol=0.501)
    assert json.loads(saved["rhopnn"][0])["method"] == "glp-fs"


def test_the_geotiff_is_tiled_and_takes_creation_options(write, cli):
    pixels = write("plain.tif")
    options = "--co", "compress=deflate", "--co", "INTERLEAVE=PIXEL", "--co", "bigtiff=yes"
    assert (
        cli(
            "sharpen", "hs.tif", "--pan", "pan.tif", "--method", "glp-fs", "-o", "o.tif", *options
        ).code
        == 0
    )
    with rasterio.open("plain.tif") as plain, rasterio.open("o.tif") as packed:
        assert (plain.profile["tiled"], plain.profile["interleave"]) == (True, "band")
        assert (packed.profile["compress"], packed.profile["interleave"]) == ("deflate", "pixel")
        assert (packed.tags(3), packed.scales) == (plain.tags(3), plain.scales)
    assert np.array_equal(read("o.tif"), pixels)
    assert [Path(name).read_bytes()[2] for name in ("plain.tif", "o.tif")] == [42, 43]


def test_bigtiff_is_chosen_when_needed(write, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.io.writers.geotiff._CLASSIC_LIMIT", 1000)
    write("o.tif")
    assert Path("o.tif").read_bytes()[2] == 43


@pytest.mark.filterwarnings("ignore:.*above the spectral bound")
def test_dark_valid_pixels_never_become_nodata_or_wrap(pair, bundle):
    pair = type(pair)(
        np.clip(pair.hs - pair.hs.mean((1, 2), keepdims=True), 1, None).astype("u2"),
        pair.pan,
        pair.wavelengths,
        None,
    )
    result = rhopnn.apply(bundle, *write_tifs(pair, nodata=0), output="o.tif")
    fused = read("o.tif")
    assert (fused.min(), fused.max() < 3 * pair.hs.max()) == (1, True)
    assert all(band.e <= 0.65 or band.flag == "clipped" for band in result.bands)


def test_a_nodata_value_that_the_type_cannot_hold_is_replaced(pair):
    hs = pair.hs.astype("i2")
    hs[:, 0] = -9999
    with pytest.warns(rhopnn.RhopnnWarning, match="cannot hold"):
        fused = rhopnn.sharpen(hs, pair.pan, method="exp", src_nodata=-9999, dtype="uint16")
    assert (fused.fill_value, fused.mask.sum()) == (0, 3 * 6 * 108)


@pytest.mark.filterwarnings("ignore:.*not georeferenced")
def test_overwriting_removes_stale_sidecars_and_spares_the_inputs_header(write):
    write("o.img")
    Path("o.img.aux.xml").write_text("old statistics")
    write("o.img", overwrite=True)
    assert not Path("o.img.aux.xml").exists()
    with pytest.raises(rhopnn.InputError, match=r"o\.hdr: is also an input"):
        rhopnn.sharpen(
            "o.img",
            np.ones((168, 216)),
            output="o.bsq",
            overwrite=True,
            bands=[1],
            config={"phase": 0},
        )
