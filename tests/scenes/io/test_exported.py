"""Files as other tools export them."""

import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray
from PIL import Image, ImageOps

import rhopnn
from rhopnn_runtime.errors import without_secrets
from rhopnn_scenes.io.inputs import open_guide, open_product
from samples import CORNER, grid, write_tif, write_tifs


def pixels(raster):
    values, valid = raster.read(range(raster.count))
    return np.ma.MaskedArray(values, ~valid)


def test_each_page_of_a_tiff_is_a_band_and_a_preview_is_named(pair):
    first, *others = map(Image.fromarray, (*pair.hs, pair.hs[0, :2, :2]))
    first.save("pages.tif", save_all=True, append_images=others)
    with pytest.warns(rhopnn.RhopnnWarning, match="1 of its 4 pages"):
        assert np.array_equal(pixels(open_product("pages.tif").hs), pair.hs)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_photo_is_what_viewers_show(pair, orientation, suffix):
    exif, stored = Image.Exif(), Image.fromarray((pair.pan[:20, :31] // 64).astype("u1"))
    stored.save(f"plain.{suffix}")
    exif[274] = orientation
    stored.save(f"turned.{suffix}", exif=exif)
    shown = Image.fromarray(pixels(open_guide(f"plain.{suffix}")[0])[0].data)
    shown.getexif()[274] = orientation
    wanted, (photo,) = np.array(ImageOps.exif_transpose(shown)), open_guide(f"turned.{suffix}")
    assert np.array_equal(photo.read([0], np.s_[2:9, 1:14])[0][0], wanted[2:9, 1:14])


def dimap(bands, more=""):
    infos = "".join(
        f"<Spectral_Band_Info><BAND_INDEX>{n}</BAND_INDEX><BAND_NAME>{name}</BAND_NAME>"
        f"<DATA_TYPE>uint16</DATA_TYPE><BAND_WAVELEN>{nm}</BAND_WAVELEN>"
        "<SCALING_FACTOR>2.0E-4</SCALING_FACTOR><NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED>"
        "<NO_DATA_VALUE>7.0</NO_DATA_VALUE></Spectral_Band_Info>"
        for n, (name, nm) in enumerate(bands.items())
    )
    return (
        "<Dimap_Document><Metadata_Id><METADATA_PROFILE>BEAM-DATAMODEL-V1</METADATA_PROFILE>"
        f"</Metadata_Id>{more}<Image_Interpretation>{infos}</Image_Interpretation></Dimap_Document>"
    )


def write_snap_tiff(cube, bands):
    first, *others = map(Image.fromarray, cube)
    first.save("s.tif", save_all=True, append_images=others, tiffinfo={65000: dimap(bands)})
    return "s.tif"


def write_snap_dim(cube, bands):
    Path("s.data").mkdir()
    links = ""
    for n, (name, band) in enumerate(zip(bands, cube, strict=True)):
        band.astype(">u2").tofile(f"s.data/{name}.img")
        Path(f"s.data/{name}.hdr").write_text(
            f"ENVI\nsamples = {band.shape[1]}\nlines = {len(band)}\nbands = 1\n"
            "data type = 12\nbyte order = 1\n"
        )
        links += (
            f'<Data_File><DATA_FILE_PATH href="s.data/{name}.hdr"/>'
            f"<BAND_INDEX>{n}</BAND_INDEX></Data_File>"
        )
    place = (
        f"<Coordinate_Reference_System><WKT>{rasterio.CRS.from_epsg(32633).wkt}</WKT>"
        "</Coordinate_Reference_System><Geoposition><IMAGE_TO_MODEL_TRANSFORM>"
        f"30,0,0,-30,{CORNER[0]},{CORNER[1]}</IMAGE_TO_MODEL_TRANSFORM></Geoposition>"
    )
    Path("s.dim").write_text(dimap(bands, f"{place}<Data_Access>{links}</Data_Access>"))
    return "s.dim"


@pytest.mark.parametrize("write", [write_snap_tiff, write_snap_dim])
def test_snap_keeps_its_wavelengths_scale_and_nodata(pair, write):
    cube = pair.hs.copy()
    cube[:, 3, 3] = 7
    with pytest.warns(rhopnn.RhopnnWarning, match="flags have no wavelength"):
        found = open_product(write(cube, {"a": 480.5, "flags": 0.0, "b": 860.0})).hs
    assert [(b.name, b.wavelength, b.scale) for b in found.bands] == [
        ("a", 480.5, 2e-4),
        ("b", 860, 2e-4),
    ]
    assert np.array_equal(pixels(found).filled(0), np.where(cube == 7, 0, cube)[::2])
    assert found.transform == (grid(30) if write is write_snap_dim else None)


def test_an_envi_data_file_may_have_any_extension_and_emits_marks_count(pair):
    pair.hs.tofile("cube.refl")
    Path("cube.txt").write_text("notes")
    Path("cube.hdr").write_text(
        "ENVI\nbands = {}\nlines = {}\nsamples = {}\n".format(*pair.hs.shape)
        + "data type = 12\nbyte order = 0\ninterleave = bsq\ngood_wavelengths = {1.0, 0.0, 1.0}\n"
    )
    cube = open_product("cube.hdr").hs
    assert np.array_equal(pixels(cube), pair.hs)
    assert [band.good for band in cube.bands] == [True, False, True]


def test_a_landsat_scene_from_before_the_collections_has_its_own_cloud_bits(pair):
    Path("scene").mkdir()
    quality = np.full(pair.hs.shape[1:], 1 << 14 | 1 << 4, "u2")  # bit 4 then meant water
    quality[0, 0] = 3 << 14
    for band, image in {"1": pair.hs[0], "8": pair.pan, "QA": quality}.items():
        write_tif(f"scene/LC80010022015001LGN00_B{band}.TIF", image, grid(5 if band == "8" else 30))
    product = open_product("scene")
    assert (product.hs.bands[0].wavelength, product.guide.shape) == (443, pair.pan.shape)
    assert np.argwhere(pixels(product.hs.masks[0])[0]).tolist() == [[0, 0]]


def dataset(pair, names, dates=1):
    y, x = (2.5 + 5 * np.arange(size) for size in pair.pan.shape)
    bands = {n: (("time", "y", "x"), [pair.truth[i % 3]] * dates) for i, n in enumerate(names)}
    return xarray.Dataset(bands, {"y": CORNER[1] - y, "x": CORNER[0] + x}).rio.write_crs(32633)


@pytest.mark.filterwarnings("ignore:.*SCL")
@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("names", "order"),
    [(["B11", "B8A", "B08", "SCL"], [2, 1, 0]), (["red", "blue", "nir08"], [1, 0, 2])],
)
def test_a_variable_for_each_band_is_one_image(pair, names, order, saved):
    source = dataset(pair, names)
    if saved:
        source.to_zarr(source := "bands.zarr", consolidated=False)
    (guide,) = open_guide(source)
    assert [band.name for band in guide.bands] == [names[index] for index in order]
    assert (guide.transform, guide.crs) == (grid(5), "EPSG:32633")
    assert np.array_equal(pixels(guide), pair.truth[order])


def test_several_dates_are_refused_and_other_variables_are_named(pair):
    with pytest.raises(rhopnn.InputError, match="holds 2 dates"):
        open_guide(dataset(pair, ["B02", "B03"], 2))
    with pytest.warns(rhopnn.RhopnnWarning, match="ndvi are no bands"):
        open_guide(dataset(pair, ["B02", "B03", "ndvi"]))


def test_degrees_count_before_the_crs_that_xee_leaves_on_a_variable(pair):
    lon, lat = (15 + 1e-4 * np.arange(size) for size in pair.pan.shape)
    array = xarray.DataArray(pair.pan, {"lon": lon, "lat": lat}, attrs={"crs": "EPSG:32633"})
    assert open_guide(array)[0].crs == "EPSG:4326"


@pytest.fixture
def output(pair):
    hs, pan = write_tifs(pair)
    with rasterio.open(hs, "r+") as file:
        file.scales = 1e-4, 2e-4, 3e-4
        for band, nm in enumerate((900, 660, 800), 1):
            file.update_tags(band, wavelength=nm)
    return rhopnn.sharpen(hs, pan, output="out.tif", method="exp").output


@pytest.mark.parametrize("scaled", [False, True])
def test_an_opened_cube_is_saved_with_its_values_and_wavelengths(output, scaled):
    rhopnn.open(output, mask_and_scale=scaled).rio.to_raster("saved.tif")
    again, first = (rhopnn.open(name, mask_and_scale=True) for name in ("saved.tif", output))
    np.testing.assert_allclose(again, first)
    assert again.wavelength.values.tolist() == [900, 660, 800]
    rhopnn.open(output, mask_and_scale=True).isel(band=0).rio.to_raster("one.tif")


@pytest.mark.filterwarnings("ignore:.*differ across bands")
@pytest.mark.parametrize("opener", [rhopnn.open, rioxarray.open_rasterio])
def test_chosen_bands_keep_their_own_scales(output, opener):
    cube = open_product(opener(output).isel(band=[2, 1])).hs
    assert [band.scale for band in cube.bands] == [3e-4, 2e-4]


def test_wavelengths_that_step_back_can_be_selected(output):
    cube = rhopnn.open(output)
    assert cube.sel(wavelength=790, method="nearest").band == 3
    assert cube.sel(wavelength=[900, 660]).band.values.tolist() == [1, 2]
    assert cube.sel(wavelength=slice(700, 1000)).band.values.tolist() == [1, 3]


@pytest.mark.parametrize(
    "url",
    [
        "https://h/a b.tif?sig=SECRET",
        "/vsicurl/https://h/a b c.tif?name=a b&sig=SECRET",
        "https://me:a SECRET@h/a.tif",
        "/vsicurl?url=https://h/a.tif&header.key=SECRET",
    ],
)
def test_a_url_loses_its_secrets_and_the_message_keeps_its_words(url):
    text = without_secrets(f"{url}: cannot be read; why? Try again")
    assert "SECRET" not in text
    assert text.endswith(": cannot be read; why? Try again")


@pytest.mark.parametrize("order", ["LITTLE", "BIG"])
@pytest.mark.parametrize("is_big", ["YES", "NO"])
def test_snap_keeps_raw_counts_in_any_kind_of_tiff(pair, order, is_big):
    """GDAL cannot write SNAP's tag, so one of its own that sorts last is renumbered."""
    cube = pair.hs.astype("f4")
    cube[:, 3, 3] = 7
    write_tif("s.tif", cube, BIGTIFF=is_big, ENDIANNESS=order, nodata=-1)
    text, data = dimap({"a": 480.0, "b": 560.0, "c": 860.0}).encode(), Path("s.tif").read_bytes()
    entry = f"{'<' if order == 'LITTLE' else '>'}HH{'QQ' if is_big == 'YES' else 'II'}"
    at = data.index(struct.pack(entry[:3], 42113, 2))
    tag = struct.pack(entry, 65000, 2, len(text) + 1, len(data))
    Path("s.tif").write_bytes(data[:at] + tag + data[at + len(tag) :] + text + b"\0")
    found = open_product("s.tif").hs
    assert [band.scale for band in found.bands] == [2e-4] * 3
    assert np.array_equal(pixels(found).filled(0), np.where(cube == 7, 0, cube))
