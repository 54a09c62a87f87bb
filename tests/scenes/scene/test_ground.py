"""Pairs whose known geometry is not a scale and a shift."""

import numpy as np
import pytest
import rasterio
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer
from scipy import ndimage

import rhopnn
import simulation
from samples import CORNER, QUICK, grid, read, rmse, write_tif

UTM, OPTIONS = "EPSG:32633", {"method": "local-gain", "register": "off", "overwrite": True}


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((40, 44), 3, 4)


@pytest.fixture
def pan(ground):
    return write_tif("pan.tif", ground.pan, grid(10))


def seen_at(ground, east, north):
    """What an HS sensor sees at these UTM coordinates."""
    at = (CORNER[1] - north) / 10 - 0.5, (east - CORNER[0]) / 10 - 0.5
    blurred = ndimage.gaussian_filter(ground.truth, 4 * 0.494, mode="nearest", axes=(1, 2))
    return np.stack([ndimage.map_coordinates(band, at, mode="nearest") for band in blurred])


def centres(transform, shape=(64, 64)):
    rows, columns = np.indices(shape) + 0.5
    return np.tensordot(np.reshape(transform, (3, 3))[:2], [columns, rows, np.ones(shape)], 1)


def projected(source, target, points):
    return np.reshape(warp.transform(source, target, *points.reshape(2, -1)), points.shape)


def turned(degrees, flip=1, side=64):
    middle = Affine.translation(CORNER[0] + 880, CORNER[1] - 800)
    return (
        middle
        * Affine.rotation(degrees)
        * Affine(40, 0, -20 * side, 0, -40 * flip, 20 * side * flip)
    )


def assert_as_good_as_a_straight_pair(ground, hs, pan, slack=1.03, **options):
    result = rhopnn.sharpen(hs, pan, output="out.tif", **OPTIONS | options)
    fused, inner = read("out.tif", masked=True), np.s_[:, 8:-8, 8:-8]
    assert (fused.mask.any(), result.e_max <= 0.65) == (False, True)
    straight = rhopnn.sharpen(ground.hs, ground.pan, **OPTIONS)
    assert rmse(fused[inner], ground.truth[inner]) < slack * rmse(
        straight[inner], ground.truth[inner]
    )
    assert rhopnn.evaluate("out.tif", hs, pan).e_max == pytest.approx(result.e_max, abs=2e-3)
    return result


def rpcs_of(transform, shape):
    """A sensor model that equals this UTM grid."""
    degrees = projected(UTM, 4326, centres(transform, shape))
    middle = degrees.mean((1, 2))
    x, y = (degrees.reshape(2, -1) - middle[:, None]) / 0.02
    terms = np.c_[np.ones_like(x), x, y, 0 * x, x * y, 0 * x, 0 * x, x * x, y * y]
    line, sample = (
        [*np.linalg.lstsq(terms, at.ravel() / 100, rcond=None)[0], *[0.0] * 11]
        for at in np.indices(shape)
    )
    one = [1.0] + [0.0] * 19
    return RPC(300, 500, middle[1], 0.02, one, line, 0, 100, middle[0], 0.02, one, sample, 0, 100)


def points_of(transform, shape):
    places = [(r, c) for r in np.linspace(0, shape[0], 3) for c in np.linspace(0, shape[1], 3)]
    return [GroundControlPoint(r, c, *(transform * (c, r))) for r, c in places]


def write_swath(name, cube, **located):
    sizes = dict(zip(("count", "height", "width"), cube.shape, strict=True))
    with rasterio.open(name, "w", "GTiff", dtype=cube.dtype, **sizes, **located) as file:
        file.write(cube)
    return name


def write_geolocated(name, cube, utm):
    write_swath(f"{name}.places.tif", projected(UTM, 4326, utm))
    with rasterio.open(write_swath(name, cube), "r+") as file:
        arrays = dict.fromkeys(("X_DATASET", "Y_DATASET"), f"{name}.places.tif")
        centred = {"GEOREFERENCING_CONVENTION": "PIXEL_CENTER", "SRS": "EPSG:4326"}
        file.update_tags(ns="GEOLOCATION", X_BAND=1, Y_BAND=2, **arrays, **centred)
    return name


@pytest.mark.parametrize(("degrees", "flip"), [(0.4, 1), (13, 1), (90, 1), (-135, 1), (0, -1)])
def test_a_rotated_or_flipped_cube(ground, pan, degrees, flip):
    hs = write_tif(
        "hs.tif", seen_at(ground, *centres(turned(degrees, flip))), turned(degrees, flip)
    )
    assert_as_good_as_a_straight_pair(ground, hs, pan)


@pytest.mark.parametrize(
    ("crs", "width", "height", "wrap"),
    [
        ("EPSG:4326", 4.4e-4, 3.6e-4, 0),
        ("EPSG:4326", 4.4e-4, 3.6e-4, -360),
        ("EPSG:32634", 40, 40, 0),
        ("EPSG:32733", 40, 40, 0),
        ("EPSG:32633+5773", 40, 40, 0),
        ("+proj=utm +zone=33 +ellps=WGS84 +towgs84=0,0,0", 40, 40, 0),
    ],
)
def test_another_crs_or_another_spelling_of_the_same(ground, pan, crs, width, height, wrap):
    x, y = projected(UTM, crs, np.array([CORNER[0] + 880.0, CORNER[1] - 800]))
    transform = Affine(width, 0, x - 32 * width, 0, -height, y + 32 * height)
    cube = seen_at(ground, *projected(crs, UTM, centres(transform)))
    hs = write_tif("hs.tif", cube, Affine.translation(wrap, 0) * transform, crs=crs)
    assert_as_good_as_a_straight_pair(ground, hs, pan)


@pytest.mark.parametrize("model", ["points", "rpcs", "arrays"])
def test_a_swath_under_a_map_and_a_map_under_a_swath(ground, pan, model):
    def swath(name, cube, transform, jitter=0):
        if model == "arrays":
            return write_geolocated(name, cube, centres(transform, cube.shape[1:]) + jitter)
        if model == "rpcs":
            return write_swath(name, cube, rpcs=rpcs_of(transform, cube.shape[1:]))
        return write_swath(name, cube, gcps=points_of(transform, cube.shape[1:]), crs=UTM)

    jitter = 15 * np.sin(np.arange(64) / 4)[:, None] * (model == "arrays")
    hs = swath("hs.tif", seen_at(ground, *centres(turned(20)) + jitter), turned(20), jitter)
    assert_as_good_as_a_straight_pair(ground, hs, pan)
    mapped = write_tif("map.tif", seen_at(ground, *centres(turned(20))), turned(20))
    assert_as_good_as_a_straight_pair(ground, mapped, swath("raw.tif", ground.pan[None], grid(10)))


def test_an_error_in_a_rotated_cubes_georeferencing_is_measured_and_tuned_with(ground, pan):
    east, north = centres(turned(70))
    hs = write_tif("hs.tif", seen_at(ground, east + 22, north - 13), turned(70))
    options = {"register": "auto", "method": "rho-pnn", "config": QUICK}
    result = assert_as_good_as_a_straight_pair(ground, hs, pan, 1.05, **options)
    assert result.shift == pytest.approx((1.3, 2.2), abs=0.1)


def test_the_output_is_nodata_beyond_a_rotated_cube(ground, pan):
    small = turned(45, side=24)
    hs = write_tif("hs.tif", seen_at(ground, *centres(small, (24, 24))), small)
    fused = rhopnn.sharpen(hs, pan, **OPTIONS)
    assert (~fused.mask[0]).sum() == pytest.approx(24 * 24 * 16, rel=0.04)
    assert rmse(fused, ground.truth) < 0.5 * ground.truth[0].std()


def test_a_cube_of_another_place_or_planet_is_refused(cli, ground, pan):
    run = "sharpen", "hs.tif", "--pan", pan, "-o", "out.tif"
    write_tif("hs.tif", ground.hs, Affine(4e-4, 0, -70, 0, -4e-4, 10), crs="EPSG:4326")
    cli(*run).refused("do not overlap")
    write_tif("hs.tif", ground.hs, grid(40), crs='LOCAL_CS["site",UNIT["metre",1]]')
    cli(*run).refused("cannot relate")


@pytest.mark.parametrize("name", ["out.tif", "out.img"])
@pytest.mark.parametrize("model", ["gcps", "rpcs"])
def test_a_pair_in_one_sensor_geometry_stays_in_it_and_keeps_its_model(ground, model, name):
    def swath(name, cube, pixel):
        make = {"gcps": points_of, "rpcs": rpcs_of}[model]
        return write_swath(name, cube, crs=UTM, **{model: make(grid(pixel), cube.shape[1:])})

    pair = swath("hs.tif", ground.hs, 40), swath("pan.tif", ground.pan[None], 10)
    assert np.array_equal(
        rhopnn.sharpen(*pair, **OPTIONS), rhopnn.sharpen(ground.hs, ground.pan, **OPTIONS)
    )
    rhopnn.sharpen(*pair, output=name, bounds=(20, 8, 100, 90), **OPTIONS)
    with rasterio.open(name) as out:
        model_of_output = out.rpcs or out.gcps[0]
        place = rasterio.transform.xy(model_of_output, 0, 0, zs=300)
        crs = UTM if (model, name) == ("gcps", "out.tif") else 4326
    assert projected(crs, UTM, np.array(place)) == pytest.approx(grid(10) * (20.5, 8.5), abs=0.1)
    with pytest.warns(rhopnn.RhopnnWarning, match="cannot hold the guide's (RPCs|control points)"):
        rhopnn.sharpen(*pair, output="out.mat", **OPTIONS)


def test_a_coarser_resolution_keeps_the_rpcs_on_their_ground():
    pair, places = simulation.pair((10, 10)), []
    rpcs = rpcs_of(grid(5), pair.pan.shape)
    write_swath("pan.tif", pair.pan[None], rpcs=rpcs)
    write_tif("hs.tif", pair.hs, grid(30))
    rhopnn.sharpen("hs.tif", "pan.tif", output="out.tif", method="exp", resolution=10)
    for name, corner in (("pan.tif", (40, 24)), ("out.tif", (20, 12))):
        with rasterio.open(name) as file, RPCTransformer(file.rpcs) as located:
            places.append(located.xy(*corner, zs=300, offset="ul"))
    assert places[1] == pytest.approx(places[0], abs=5e-6)  # half a metre
