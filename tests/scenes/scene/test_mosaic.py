import h5py
import numpy as np
import pytest
import rasterio
from rasterio import warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

import rhopnn
from rhopnn_scenes.opening.pair import open_scene
from samples import grid, rmse, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def guide_of(pair, files):
    guide = open_scene(write_tif("hs.tif", pair.hs, grid(30)), files).guide
    return guide, *guide.read(range(guide.count))


def tile(name, image, rows, columns, **profile):
    place = grid(5, 5 * (columns.start or 0), 5 * (rows.start or 0))
    return write_tif(name, image[..., rows, columns], place, **profile)


def test_tiles_in_any_order_give_the_very_image_and_a_missing_one_gives_a_gap(pair):
    places = np.s_[30:, 40:], np.s_[:30, :40], np.s_[:36, 34:], np.s_[30:, :40]
    files = [tile(f"{n}.tif", pair.truth, *at) for n, at in enumerate(places)]
    guide, values, valid = guide_of(pair, files)
    assert (guide.transform, valid.all()) == (grid(5), True)
    assert np.array_equal(values, pair.truth)
    assert (~guide_of(pair, files[:3])[2][0]).sum() == pair.pan[30:, :40].size - 6 * 6


def test_each_band_of_each_tile_may_be_a_file(pair):
    west = [tile(f"w_B0{n}.tif", pair.truth[n], *np.s_[:, :50]) for n in (1, 2)]
    east = [tile(f"e_B0{n}.tif", pair.truth[n], *np.s_[:, 44:]) for n in (2, 1)]
    assert np.array_equal(guide_of(pair, west + east)[1], pair.truth[1:])


def test_tiles_with_unequal_sets_of_bands_are_refused(pair):
    files = [
        tile(f"{n}.tif", pair.pan, slice(None), at) for n, at in enumerate(np.s_[:50, :50, 44:])
    ]
    with pytest.raises(rhopnn.InputError, match="give every tile the same bands"):
        guide_of(pair, files)


@pytest.mark.parametrize("nodata", [None, 0])
def test_a_neighbour_fills_a_tiles_blank_collar(pair, nodata):
    blank = pair.pan.copy()
    blank[:, 46:] = 0
    west = tile("w.tif", blank, *np.s_[:, :52], nodata=nodata)
    files = west, tile("e.tif", pair.pan, *np.s_[:, 44:], nodata=nodata)
    assert np.array_equal(guide_of(pair, files)[1][0], pair.pan)


def test_a_tile_in_the_next_utm_zone_is_resampled_into_place(pair):
    with rasterio.open(tile("plain.tif", pair.pan, *np.s_[:, 36:])) as source:
        image, place = warp.reproject(
            rasterio.band(source, 1), dst_crs="EPSG:32634", dst_resolution=5, dst_nodata=0,
            resampling=warp.Resampling.lanczos,
        )  # fmt: skip
    east = write_tif("e.tif", image, place, crs="EPSG:32634", nodata=0)
    guide, values, valid = guide_of(pair, [tile("w.tif", pair.pan, *np.s_[:, :44], nodata=0), east])
    left, top = (round(x) for x in ~guide.transform * (grid(5).c, grid(5).f))
    values, valid = (
        x[0, top:, left:][: pair.pan.shape[0], : pair.pan.shape[1]] for x in (values, valid)
    )
    assert (guide.count, valid[2:-2, 2:-2].all()) == (1, True)
    assert np.array_equal(values[:, :44], pair.pan[:, :44])
    inner = np.s_[3:-3, 44:-3]
    assert rmse(values[inner], pair.pan[inner]) < 0.4 * rmse(
        np.roll(pair.pan, 1, 1)[inner], pair.pan[inner]
    )


@pytest.mark.parametrize("units", [{"scales": [2.0]}, {"offsets": [-1000.0]}])
def test_tiles_in_other_units_are_refused(pair, units):
    files = [tile(f"{n}.tif", pair.pan, slice(None), at) for n, at in enumerate(np.s_[:50, 50:])]
    with rasterio.open(files[1], "r+") as file:
        setattr(file, *units.popitem())
    with pytest.raises(rhopnn.InputError, match=r"1\.tif and .*differ in scale or offset"):
        guide_of(pair, files)


def halves(pair, names=None):
    files = []
    for n, blank in enumerate(np.s_[:20, 30:]):
        image = pair.truth.copy()
        image[..., blank] = 0
        files.append(write_tif(f"scene{n}.tif", image, grid(5), nodata=0))
        with rasterio.open(files[-1], "r+") as file:
            file.descriptions = names or file.descriptions
    return files


@pytest.mark.parametrize("names", [None, ("blue", "green", "red")])
def test_two_scenes_on_one_grid_are_more_ground_and_that_is_said(pair, names):
    with pytest.warns(rhopnn.RhopnnWarning, match="2 tiles of one guide, with 3 band"):
        assert np.array_equal(guide_of(pair, halves(pair, names))[1], pair.truth)


def test_unnamed_scenes_that_could_be_either_are_refused(pair):
    files = [write_tif("whole.tif", pair.truth, grid(5)), halves(pair)[1]]
    with pytest.raises(rhopnn.InputError, match="more bands or more ground"):
        guide_of(pair, files)


def test_names_of_grid_cells_are_no_bands_but_those_of_bands_are(pair):
    cells = {
        "A1": np.s_[:30, :40],
        "A2": np.s_[:30, 40:],
        "B1": np.s_[30:, :40],
        "B2": np.s_[30:, 40:],
    }
    files = [tile(f"ortho_{name}.tif", pair.pan, *at) for name, at in cells.items()]
    assert np.array_equal(guide_of(pair, files)[1][0], pair.pan)
    with pytest.raises(rhopnn.InputError, match="hold other bands"):
        guide_of(pair, [files[0].rename("w_B02.tif"), files[1].rename("e_B03.tif")])


def test_a_cube_may_come_in_tiles_of_one_grid(pair):
    west = write_tif("w.tif", pair.hs[..., :5], grid(30))
    pan = write_tif("pan.tif", pair.pan, grid(5))
    cube = open_scene([west, write_tif("e.tif", pair.hs[..., 5:], grid(30, 150))], pan).hs
    assert np.array_equal(cube.read(range(cube.count))[0], pair.hs)
    with pytest.raises(rhopnn.InputError, match="not on the same map grid"):
        open_scene([west, write_tif("e.tif", pair.hs[..., 5:], grid(30, 160))], pan)


def test_ground_that_one_band_of_the_guide_lacks_is_warned_of(pair):
    guide = pair.truth.copy()
    guide[1, :, 30:] = 0
    inputs = write_tif("hs.tif", pair.hs, grid(30)), write_tif("g.tif", guide, grid(5), nodata=0)
    with pytest.warns(rhopnn.RhopnnWarning, match="that both inputs cover gets no output"):
        rhopnn.sharpen(*inputs, method="exp")


def test_two_photos_of_the_same_ground_are_more_bands(pair):
    photo = (pair.truth // 64).astype("u1")
    files = write_tif("rgb.tif", photo, grid(5)), write_tif("cir.tif", photo[::-1], grid(5))
    assert guide_of(pair, files)[0].count == 6


def raw_tile(name, image, pixel, top, located_by):
    """The ground from this row on, with no map grid."""
    step = pixel * 1e-5
    if located_by == "control points":
        places = [(row, column) for row in (0, image.shape[-2]) for column in (0, image.shape[-1])]
        points = [GroundControlPoint(r, c, 15 + c * step, 40 - (top + r) * step) for r, c in places]
        with rasterio.open(write_tif(name, image), "r+") as file:
            file.gcps = points, rasterio.CRS.from_epsg(4326)
        return name
    terms = np.eye(20).tolist()
    model = RPC(
        height_off=0, height_scale=100, lat_off=40, lat_scale=100 * step, long_off=15,
        long_scale=100 * step, line_off=-0.5 - top, line_scale=100, samp_off=-0.5, samp_scale=100,
        line_num_coeff=[-x for x in terms[2]], line_den_coeff=terms[0], samp_num_coeff=terms[1],
        samp_den_coeff=terms[0],
    )  # fmt: skip
    return write_tif(name, image, rpcs=model)


@pytest.mark.parametrize("located_by", ["RPCs", "control points"])
def test_tiles_that_are_on_no_map_are_joined_too(pair, located_by):
    def tiles(name, image, pixel, cut):
        lower = raw_tile(f"2{name}", image[..., cut:, :], pixel, cut, located_by)
        return lower, raw_tile(f"1{name}", image[..., :cut, :], pixel, 0, located_by)

    cubes, guides = tiles("m.tif", pair.hs, 30, 4), tiles("p.tif", pair.pan, 5, 30)
    scene = open_scene(cubes, guides)
    assert np.array_equal(scene.hs.read(range(3))[0], pair.hs)
    assert np.array_equal(scene.guide.read([0])[0][0], pair.pan)
    assert [(axis.ratio, axis.offset) for axis in scene.axes] == [(6, 2.5)] * 2
    off_the_grid = raw_tile("3.tif", pair.pan[30:], 5, 30.4, located_by)
    with pytest.raises(rhopnn.InputError, match=r"are tiles, .* share no grid"):
        open_scene(cubes, [guides[1], off_the_grid])


def test_bands_that_only_rpcs_locate_stay_bands(pair):
    cube = [raw_tile(f"{n}.tif", band, 30, 0.1 * n, "RPCs") for n, band in enumerate(pair.hs)]
    assert open_scene(cube, raw_tile("p.tif", pair.pan, 5, 0, "RPCs")).hs.count == 3


@pytest.mark.parametrize(
    ("dead", "border", "wavelengths"),
    [
        (0, 0, [(), ()]),
        (7, 0, [(), ()]),
        (0, -9999, [(), ()]),
        (0, 0, [(500.04, 600, 700), (500.06, 600.4, 698.9)]),
    ],
)
def test_flight_lines_are_more_ground_whatever_one_band_holds(pair, dead, border, wavelengths):
    files = []
    for n, blank in enumerate(np.s_[8:, :6]):
        line = pair.hs.astype("f4")
        line[..., blank], line[1] = border, dead
        files.append(write_tif(f"{n}.tif", line, grid(30), wavelengths[n]))
    assert open_scene(files, write_tif("pan.tif", pair.pan, grid(5))).hs.count == 3


def test_near_wavelengths_are_one_band_on_other_ground_and_two_on_the_same(pair):
    def band(nm, image, columns):
        return tile(f"{nm}.tif", image, slice(None), columns, wavelengths=[nm])

    west = [band(nm, x, np.s_[:50]) for nm, x in zip((832.8, 2202.4), pair.truth, strict=False)]
    east = [band(nm, pair.truth[n], np.s_[44:]) for n, nm in ((1, 2185.7), (0, 832.9))]
    assert np.array_equal(guide_of(pair, west + east)[1], pair.truth[:2])
    assert guide_of(pair, [west[0], band(834, pair.truth[1], np.s_[:50])])[0].count == 2


def test_interleaved_detectors_are_more_bands_and_copies_with_no_place_are_refused(pair):
    odd, even = (write_tif(f"{x}.tif", pair.hs, None, (x, x + 4, x + 8)) for x in (900, 902))
    assert open_scene([odd, even], pair.pan).hs.count == 6
    with pytest.raises(rhopnn.InputError, match="hold the same bands"):
        open_scene([odd, write_tif("copy.tif", pair.hs, None, (900.1, 904, 908))], pair.pan)


def test_files_with_no_map_and_other_ground_are_never_stacked(pair):
    def granule(name, top):
        with h5py.File(name, "w") as file:
            file["radiance"] = pair.hs
            rows, columns = np.indices(pair.hs.shape[1:])
            file["lat"], file["lon"] = 40 - 3e-4 * (top + rows), 15 + 3e-4 * columns
        return name

    for top in (pair.hs.shape[1], 5000):
        with pytest.raises(rhopnn.InputError, match="are tiles, with other ground"):
            open_scene([granule("a.nc", 0), granule("b.nc", top)], pair.pan)
    assert open_scene([granule("a.nc", 0), granule("b.nc", 0)], pair.pan).hs.count == 6
    unlike = (
        raw_tile("a.tif", pair.hs, 30, 0, "RPCs"),
        raw_tile("b.tif", pair.hs[1:], 30, 14, "RPCs"),
    )
    with pytest.raises(rhopnn.InputError, match="shows other ground"):
        open_scene(unlike, pair.pan)
