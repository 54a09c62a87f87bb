"""What a STAC item says of its assets, beyond the files themselves."""

import json
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from rhopnn_scenes.opening.pair import open_scene
from samples import grid, write_item, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


@pytest.mark.parametrize(
    "stated",
    [
        {"raster:bands": [{"scale": 1e-4, "offset": -0.1}]},
        {"raster:scale": 1e-4, "raster:offset": -0.1},
        {"bands": [{"raster:scale": 1e-4, "raster:offset": -0.1}] * 3},
    ],
)
def test_the_scale_and_the_offset_reach_each_band(pair, stated):
    write_tif("image.tif", pair.hs, grid(30))
    item = write_item("item.json", {"image": {"href": "image.tif", **stated}})
    assert {(band["scale"], band["offset"]) for band in rhopnn.info(item)["bands"]} == {
        (1e-4, -0.1)
    }


def band(key, image, pixel, micrometres=None, **fields):
    write_tif(f"{key}.tif", image[None], grid(pixel))
    listed = {"eo:bands": [{"center_wavelength": micrometres}]} if micrometres else {}
    return {key: {"href": f"{key}.tif", "roles": ["data"], **listed, **fields}}


def edited(path, change):
    Path(path).write_text(json.dumps(change(json.loads(Path(path).read_text()))))
    return path


@pytest.mark.parametrize("has_wavelengths", [True, False])
def test_only_the_bands_are_read(pair, has_wavelengths):
    first, second = (1.0, 2.0) if has_wavelengths else (None, None)
    assets = band("one", pair.hs[0], 30, first) | band("two", pair.hs[1], 30, second)
    assets |= band("solar_zenith", pair.hs[2], 30) | band("visual", pair.hs[2], 30, 0.55)
    assets |= band("heat", pair.hs[2], 30, 10.9) | {"raw": {"href": "raw.zip", "roles": ["data"]}}
    found = [
        (x["name"], x["wavelength"]) for x in rhopnn.info(write_item("i.json", assets))["bands"]
    ]
    assert found == [("one", first and 1000), ("two", second and 2000)]


def test_a_band_is_read_at_its_finest_even_from_a_saved_search(pair):
    assets = band("coarse", pair.hs[0], 30, 0.5, gsd=30) | band("fine", pair.pan, 5, 0.5, gsd=5)
    item = write_item("i.json", assets)
    edited(item, lambda one: {"type": "FeatureCollection", "features": [one]})
    assert rhopnn.info(item)["height"] == len(pair.pan)
    with pytest.raises(rhopnn.InputError, match="holds 2 items"):
        rhopnn.info(edited(item, lambda one: {"features": one["features"] * 2}))


def test_a_providers_own_gains_and_clouds_count(pair):
    gains = [{"enmap:gain_of_band": 1e-4, "enmap:offset_of_band": -0.1}]
    write_tif("pan.tif", pair.pan[None], grid(5))
    cloud = np.zeros(pair.hs.shape[1:], "u1")
    cloud[: len(cloud) // 2] = 1
    assets = band("image", pair.hs[0], 30, **{"eo:bands": gains})
    item = write_item("i.json", assets | band("quality_cloud", cloud, 30))
    assert [(x["scale"], x["offset"]) for x in rhopnn.info(item)["bands"]] == [(1e-4, -0.1)]
    assert rhopnn.sharpen(item, "pan.tif", output="o.tif", method="exp").excluded >= 0.5
    applied = {"earthsearch:boa_offset_applied": True}
    edited(item, lambda one: one | {"properties": one["properties"] | applied})
    assert rhopnn.info(item)["bands"][0]["offset"] == 0


def taken(assets, keys=""):
    return rhopnn.info(f"{write_item('i.json', assets)}{keys}")["assets"]


def test_the_choice_is_said_and_the_user_may_make_another(pair):
    assets = band("blue", pair.hs[0], 30, 0.49) | band("red", pair.hs[1], 30, 0.66)
    assets |= band("aot", pair.hs[2], 30) | {"thumb": {"href": "t.png", "roles": ["thumbnail"]}}
    with pytest.warns(rhopnn.RhopnnWarning, match=r"blue, red, and left out aot; .* i.json:blue"):
        assert taken(assets) == ["blue", "red"]
    assert taken(assets, ":AOT, red") == ["aot", "red"]
    cube = rhopnn.sharpen("i.json:red,aot", pair.pan, method="exp")
    assert cube.mean((1, 2)) == pytest.approx(pair.hs[1:].mean((1, 2)), rel=0.02)
    with pytest.raises(rhopnn.InputError, match="no asset 'nir'; name some of blue, red"):
        taken(assets, ":nir")


def test_copies_and_layers_without_wavelengths_are_told_by_their_names(pair):
    bands = ["nbart_blue", "nbart_red"]
    others = "nbar_blue", "nbar_red", "oa_time_delta", "oa_nbart_contiguity", "SZA", "lwir11", "TCI"
    others += "ndvi", "red_uncertainty"
    assets = {k: v for key in (*others, *bands) for k, v in band(key, pair.hs[0], 30).items()}
    assets |= band("B10", pair.hs[0], 30, **{"eo:bands": [{"common_name": "lwir11"}]})
    assert taken(assets) == bands
    assert taken(band("b2_20m", pair.hs[0], 30) | band("b2_10m", pair.pan, 5)) == ["b2_10m"]


def test_the_finest_copy_is_found_from_the_grid_or_else_the_file(pair):
    def copies(coarse, fine):
        return band("a", pair.hs[0], 30, 0.5, **coarse) | band("b", pair.pan, 5, 0.5, **fine)

    assert taken(copies({}, {})) == ["b"]
    assert taken(copies(*({"gsd": 5, "proj:transform": grid(x)[:6]} for x in (30, 5)))) == ["b"]


def test_a_band_is_read_once_beside_a_file_of_all(pair):
    write_tif("all.tif", pair.hs, grid(30))
    listed = [{"center_wavelength": x} for x in (0.5, 0.6, 0.7)]
    whole = {"all": {"href": "all.tif", "eo:bands": listed}}
    assert taken(band("green", pair.hs[0], 30, 0.5) | whole) == ["all"]


@pytest.mark.parametrize(
    ("key", "clear", "cloud", "fields"),
    [
        ("oa_fmask", 1, 3, {}),
        ("HLS.S30.T33TUL.2024153T100031.v2.0.Fmask", 64, 66, {}),
        ("classes", 2, 5, {"classification:classes": [{"value": 5, "name": "cloud"}]}),
        ("qa", 1, 5, {"classification:bitfields": [{"offset": 2, "length": 1, "name": "cloud"}]}),
    ],
)
def test_a_mask_is_known_by_its_provider_or_its_classes(pair, key, clear, cloud, fields):
    codes = np.full(pair.hs.shape[1:], clear, "u1")
    codes[:2] = cloud
    item = write_item("i.json", band("red", pair.hs[0], 30, 0.66) | band(key, codes, 30, **fields))
    assert np.array_equal(open_scene(item, pair.pan).hs_mask.read([0])[0][0], codes == cloud)
    Path(f"{key}.tif").unlink()
    with pytest.warns(rhopnn.RhopnnWarning, match="is missing, so was not used"):
        assert open_scene(item, pair.pan).hs_mask is None


def test_an_item_that_is_its_own_asset_is_refused():
    with pytest.raises(rhopnn.InputError, match="no asset of one"):
        taken({"data": {"href": "i.json", "type": "image/tiff"}})
