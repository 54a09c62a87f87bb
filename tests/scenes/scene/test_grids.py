"""Grids, shifts and gaps that have broken other pansharpening tools."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, ndimage

import rhopnn
import simulation
from rhopnn_scenes.backends.fft import FftBackend
from rhopnn_scenes.image.raster import from_array
from rhopnn_scenes.opening.alignment import align
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.registration.shift import measure_shift
from samples import QUICK, grid, read, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
STATED = {"register": "off", "mtf_gain": 0.3}


def georeferenced(pair, ratio, offset):
    """Files whose transforms say `pan_position = offset + ratio * hs_index`."""
    down, right = (5 * (start - (ratio - 1) / 2) for start in offset)
    return write_tif("hs.tif", pair.hs, grid(5 * ratio, right, down)), write_tif(
        "pan.tif", pair.pan, grid(5)
    )


@pytest.mark.parametrize(
    ("ratio", "offset", "spare"),
    [
        *((r, ((r - 1) / 2,) * 2, (0, 0)) for r in (2, 2.5, 3, 4, 6, 8)),
        (6, (2.5, 2.5), (3, 5)),  # the PAN is a few pixels larger
        (6, (0.5, 2.5), (-4, -2)),  # or smaller
        (6, (3, 2), (0, 0)),  # origins half a pixel apart
        (2, (0, 0), (-1, -1)),  # Landsat
        (5.98, (2.49, 2.49), (0, 0)),
        (4, (-22.5, 25.5), (0, 0)),  # partial overlap
    ],
)
def test_any_grid_is_sharpened_in_the_right_place(ratio, offset, spare):
    hs_shape = (20, 24)
    pan_shape = tuple(round(ratio * n) + more for n, more in zip(hs_shape, spare, strict=True))
    pair = simulation.pair(
        hs_shape, np.array([500.0, 560]), ratio, pan_shape=pan_shape, offset=offset
    )
    result = rhopnn.sharpen(*georeferenced(pair, ratio, offset), output="out.tif", config=QUICK)
    fused = read("out.tif", masked=True)
    covered = [
        abs((np.arange(n) - at) / ratio - (m - 1) / 2) <= m / 2 + 1e-6
        for n, m, at in zip(pan_shape, hs_shape, offset, strict=True)
    ]
    assert np.array_equal(~np.ma.getmaskarray(fused)[0], np.outer(*covered))
    assert (result.shift, result.mtf_gain) == ((0, 0), 0.3)
    assert result.e_max <= 0.65
    # Half a PAN pixel of misplacement would give about 0.15.
    assert rmse(fused, pair.truth) < 0.09 * pair.truth.std()
    assert rhopnn.info("out.tif")["transform"] == list(grid(5))[:6]


@given(
    st.sampled_from([2, 2.5, 3, 6, 5.997]), st.floats(-9, 9), st.floats(-9, 9), st.floats(0.3, 90)
)
def test_axes_agree_with_the_map_coordinates(ratio, right, down, pixel):
    hs = replace(
        from_array(np.ones((9, 11)), "hs"),
        transform=grid(pixel * ratio, right * pixel, down * pixel),
    )
    pan = replace(from_array(np.ones((40, 50)), "pan"), transform=grid(pixel))
    (rows, columns), *_ = align(hs, pan, "auto")
    at = rasterio.transform.xy(pan.transform, rows.centres()[7], columns.centres()[3])
    assert at == pytest.approx(rasterio.transform.xy(hs.transform, 7, 3), abs=1e-3 * pixel)


@pytest.mark.parametrize(
    ("pan_shape", "ratio", "offset"),
    [
        ((60, 72), 6, 2.5),
        ((25, 30), 2.5, 0.75),
        ((19, 23), 2, 0),
        ((28, 34), 3, 0),
        ((62, 71), 6, 2.5),
    ],
)
def test_without_a_map_the_sizes_decide(pan_shape, ratio, offset):
    rows, columns = open_scene(np.ones((1, 10, 12)), np.ones(pan_shape)).axes
    assert (rows.ratio, rows.offset) == (columns.ratio, columns.offset) == (ratio, offset)


@pytest.mark.parametrize("hs_shape", [(1, 1), (1, 7), (2, 3), (5, 4)])
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_one_band_scenes_smaller_than_a_patch(hs_shape, preset):
    pair = simulation.pair(hs_shape, 1)
    config = QUICK | {"first_band_epochs": 0, "base_steps": 1, "eta": 0}
    result = rhopnn.sharpen(pair.hs[0], pair.pan, output="out.tif", preset=preset, config=config)
    assert read("out.tif").shape == (1, *pair.pan.shape)
    if preset == "fast":
        assert (result.e_max or 0) <= 0.65
        assert read("out.tif").mean() == pytest.approx(pair.hs.mean(), rel=0.03)


@pytest.mark.parametrize("located", ["hs", "pan"])
def test_one_georeferenced_input_locates_the_output(pair, located):
    hs = write_tif("hs.tif", pair.hs, grid(30) if located == "hs" else None)
    pan = write_tif("pan.tif", np.stack([pair.pan] * 3), grid(5) if located == "pan" else None)
    with pytest.warns(rhopnn.RhopnnWarning, match="not georeferenced"):
        rhopnn.sharpen(hs, pan, output="out.tif", method="exp")
    made = rhopnn.info("out.tif")
    assert (made["crs"], made["transform"]) == ("EPSG:32633", pytest.approx(list(grid(5))[:6]))


def test_real_landsat_8_bands_in_separate_files(real_data):
    *bands, pan = sorted((real_data / "landsat8_marburg").iterdir())
    assert [axis.offset % 1 for axis in open_scene(bands, pan).axes] == [0, 0]
    result = rhopnn.sharpen(bands, pan, output="out.tif", config=QUICK)
    with rasterio.open("out.tif") as out, rasterio.open(pan) as source:
        assert (out.count, out.transform, out.shape, out.crs) == (
            7,
            source.transform,
            source.shape,
            source.crs,
        )
        plain = rhopnn.sharpen(bands, pan, method="exp")[2]
        sharp, blurred = np.corrcoef([x.ravel() for x in (source.read(1), out.read(3), plain)])[
            0, 1:
        ]
    assert sharp > blurred
    assert result.e_max <= 0.65


@pytest.mark.parametrize(
    ("ratio", "shift"),
    [(6, (2.5, 2.5)), (6, (-12, 11.3)), (6, (0, -0.4)), (2, (3.7, -4)), (3, (0.5, 0))],
)
def test_a_false_shift_is_measured_modelled_and_reported(ratio, shift):
    pair = simulation.pair((26, 30), 4, ratio, offset=tuple((ratio - 1) / 2 + s for s in shift))
    pair.hs = pair.hs + np.random.default_rng(0).normal(0, 10, pair.hs.shape)
    untuned = {"first_band_steps": 0, "base_steps": 0}
    result = rhopnn.sharpen(*write_tifs(pair, ratio), output="out.tif", config=untuned)
    assert result.shift == pytest.approx(shift, abs=0.05)
    inside = np.s_[0, 3 * ratio : -3 * ratio, 3 * ratio : -3 * ratio]
    ignored = rhopnn.sharpen("hs.tif", "pan.tif", config=untuned, **STATED)
    assert rmse(read("out.tif")[inside], pair.truth[inside]) < 0.8 * rmse(
        ignored[inside], pair.truth[inside]
    )


@pytest.mark.parametrize("shift", [(2.5, 2.5), (-7.2, 11)])
def test_a_shift_added_to_real_cubes_is_found(real_data, shift):
    cube = (
        np.moveaxis(io.loadmat(real_data / "aviris_la/abu-airport-2.mat")["data"][:96, :96], -1, 0)
        * 1.0
    )
    rows, columns = (2.5 + s + 6 * np.arange(16) for s in shift)
    hs = np.stack([simulation.observe(band, rows, columns, 2.96) for band in cube])
    assert measure_shift(open_scene(hs, cube[:30].mean(axis=0)), True)[0] == pytest.approx(
        shift, abs=0.15
    )


@pytest.mark.parametrize("gain", [0.08, 0.15, 0.45])
def test_the_mtf_gain_is_measured_unless_it_is_given(gain):
    pair = simulation.pair((24, 24), 4, gain=gain)
    run = {"output": "out.tif", "method": "exp", "overwrite": True}
    assert rhopnn.sharpen(pair.hs, pair.pan, **run).mtf_gain == pytest.approx(gain, abs=0.01)
    assert rhopnn.sharpen(pair.hs, pair.pan, mtf_gain=0.2, **run).mtf_gain == 0.2


@pytest.mark.parametrize("seed", range(3))
def test_without_evidence_the_geometry_is_left_alone(seed):
    pair, other = (simulation.pair((16, 20), 30, seed=s) for s in (seed, 9))
    random = np.random.default_rng(seed)
    for hs, pan in (
        (pair.hs, other.pan),
        (pair.hs, pair.pan * 0 + 7),
        (pair.hs * 0 + 7, pair.pan),
        (random.random(pair.hs.shape), pair.pan),
    ):
        assert measure_shift(open_scene(hs, pan), True)[:2] == ((0, 0), 0.3)


def test_stripes_give_a_shift_across_them_only():
    pair = simulation.pair((20, 40), 4, offset=(2.5, 4.5))
    pan = pair.pan[:1].repeat(120, axis=0) * 1.0
    hs = simulation.observe(pan, 6.0 * np.arange(20), 4.5 + 6 * np.arange(40), 2.96)
    assert measure_shift(open_scene(hs, pan), False)[0] == pytest.approx((0, 2), abs=0.05)


@pytest.fixture(scope="module")
def slanted():
    pair, inside = simulation.pair((30, 36)), simulation.swath((30, 36))
    return pair, inside, inside.repeat(6, axis=0).repeat(6, axis=1)


@pytest.mark.parametrize(
    ("fill", "dtype", "how"),
    [(0, "u2", "tag"), (-9999, "i2", "tag"), (np.nan, "f4", "tag"), (9, "u2", "mask"),
     (0, "u2", None), (-9999, "f4", None), (np.nan, "f4", None), (-3.4028235e38, "f4", "tag")],
)  # fmt: skip
def test_a_slanted_border_stays_out_of_everything(slanted, bundle, fill, dtype, how):
    pair, inside, fine = slanted
    for name, image, valid, pixel in (("hs", pair.hs, inside, 30), ("pan", pair.pan, fine, 5)):
        marks = {"nodata": fill if how == "tag" else None, "mask": valid if how == "mask" else None}
        write_tif(
            f"{name}.tif",
            np.where(valid, image.astype(dtype), np.array(fill, dtype)),
            grid(pixel),
            **marks,
        )
    rhopnn.apply(bundle, "hs.tif", "pan.tif", output="out.tif")
    fused = read("out.tif", masked=True)
    assert np.array_equal(~fused.mask, [fine] * 3)
    masked = np.ma.MaskedArray(pair.hs, [~inside] * 3), np.ma.MaskedArray(pair.pan, ~fine)
    assert abs(fused - rhopnn.apply(bundle, *masked).astype(float)).max() <= 1
    rim = fine & (ndimage.distance_transform_edt(fine) <= 6)
    plain = rhopnn.sharpen(pair.hs, pair.pan, method="exp")  # which never saw a border
    assert rmse(fused[:, rim], pair.truth[:, rim]) < rmse(plain[:, rim], pair.truth[:, rim])
    assert abs((fused - pair.truth)[:, rim].mean()) < 0.003 * pair.truth.mean()


@given(st.integers(0, 999), st.floats(0.02, 0.6))
def test_what_lies_under_any_mask_never_matters(bundle, seed, share):
    pair, random = simulation.pair((6, 7)), np.random.default_rng(seed)
    gaps, holes = random.random(pair.hs.shape) < share, random.random(pair.pan.shape) < share / 20
    first, second = (
        rhopnn.apply(
            bundle,
            *(
                np.ma.MaskedArray(np.where(m, junk, x), m)
                for x, m in ((pair.hs, gaps), (pair.pan, holes))
            ),
            device="cpu",
            **STATED,
        )
        for junk in (1.0, 1e30)
    )
    assert np.array_equal(first.mask, gaps.repeat(6, axis=1).repeat(6, axis=2) | holes)
    assert np.array_equal(first.compressed(), second.compressed())


def test_the_border_stays_out_of_tuning_and_empty_tiles_are_skipped(slanted, monkeypatch):
    pair, inside, _ = slanted
    one, other = (
        rhopnn.tune(
            np.ma.MaskedArray(np.where(inside, pair.hs[0], junk), ~inside), pair.pan, config=QUICK
        )
        for junk in (1, 60000)
    )
    assert np.array_equal(one.weights(0)["conv2.weight"], other.weights(0)["conv2.weight"])
    tiles, infer = [], FftBackend.infer
    monkeypatch.setattr(FftBackend, "infer", lambda *a: tiles.append(a[1].shape) or infer(*a))
    hs = np.ma.MaskedArray(pair.hs[0], np.broadcast_to(np.arange(36) >= 34, (30, 36)))
    rhopnn.apply(one, hs, pair.pan, backend="fft")
    assert tiles[2:] == [(180 + 16, 204 + 16)]  # after the self-check's two


def test_zeros_can_be_declared_data(slanted):
    pair, inside, _ = slanted
    fused = rhopnn.sharpen(pair.hs * inside, pair.pan, method="exp", src_nodata="none")
    assert not np.ma.isMaskedArray(fused)
    assert rhopnn.sharpen(
        np.where(inside, pair.hs, 7), pair.pan, method="exp", src_nodata=7
    ).mask.any()


def test_dead_and_constant_bands_keep_their_place_and_do_not_derail_the_next(pair):
    dead, constant = np.full_like(pair.hs[0], np.nan, float), pair.hs[0] * 0 + 77
    hs = np.stack([dead, pair.hs[0], constant, dead, constant * 0, pair.hs[1]])
    with pytest.warns(rhopnn.RhopnnWarning) as caught:
        result = rhopnn.sharpen(hs, pair.pan, output="out.tif", config=QUICK)
    assert [band.flag for band in result.bands] == [
        "dead",
        None,
        "constant",
        "dead",
        "constant",
        None,
    ]
    assert [str(note.message)[:12] for note in caught[1:]] == ["band(s) 1,4:", "band(s) 3,5:"]
    fused, alone = read("out.tif"), rhopnn.sharpen(pair.hs[:2], pair.pan, config=QUICK)
    assert np.isnan(fused[[0, 3]]).all()
    assert (np.unique(fused[2]).tolist(), np.unique(fused[4]).tolist()) == ([77], [0])
    assert rmse(fused[5], pair.truth[1]) == pytest.approx(rmse(alone[1], pair.truth[1]), rel=0.05)


def test_real_enmap_with_its_gaps_and_dead_bands(real_data):
    source = real_data / "enmap_potsdam/mosaic.tif"
    cube = read(source, masked=True)
    dead = np.flatnonzero(cube.mask.all(axis=(1, 2)))
    with rasterio.open(source) as file:
        pan = cube[:45].mean(axis=0).filled(-32768).repeat(2, axis=0).repeat(2, axis=1)
        half = rasterio.Affine(*(np.array(file.transform[:6]) * [0.5, 1, 1, 1, 0.5, 1]))
        write_tif("pan.tif", pan, half, crs=file.crs, nodata=-32768)
        chosen, wavelength = (
            [0, dead[0] - 1, dead[0], dead[-1] + 1],
            float(file.tags(1)["wavelength"]),
        )
    result = rhopnn.sharpen(
        source, "pan.tif", output="out.tif", bands=[i + 1 for i in chosen], config=QUICK
    )
    assert [band.flag for band in result.bands] == [None, None, "dead", None]
    assert (result.bands[0].wavelength, result.e_max <= 0.65) == (wavelength, True)
    expected = cube.mask[chosen].repeat(2, axis=1).repeat(2, axis=2) | (pan == -32768)
    assert np.array_equal(read("out.tif", masked=True).mask, expected)
