"""The compact output, read by plain GDAL and held to the GeoTIFF of the same run."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine
from scipy import ndimage

import rhopnn
import simulation
from rhopnn.runs.compact_output import CompactOutput
from rhopnn.runs.output import FileOutput
from rhopnn_scenes.fusion.arrays import host
from rhopnn_scenes.fusion.rendering.estimate import Estimator
from rhopnn_scenes.io.compact.parsing import parts_folder
from rhopnn_scenes.io.inputs import open_raster
from samples import files_here, grid, in_a_process, noise, read, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
LOCAL = {"method": "local-gain", "overwrite": True}


@pytest.fixture(scope="module")
def cube():
    return simulation.pair((20, 22), 12)


def both(hs, pan=None, within=1, **options):
    """The results of a run to out.tif and of one to out.vrt, which must agree."""
    full, compact = (
        rhopnn.sharpen(hs, pan, output=f"out.{kind}", **LOCAL | options) for kind in ("tif", "vrt")
    )
    with rasterio.open("out.tif") as a, rasterio.open("out.vrt") as b:
        for name in (
            "shape",
            "count",
            "dtypes",
            "crs",
            "transform",
            "offsets",
            "units",
            "descriptions",
        ):
            assert getattr(a, name) == getattr(b, name), name
        assert a.scales == pytest.approx(b.scales, rel=1e-14)
        assert str(a.nodata) == str(b.nodata)
        assert [a.tags(n) for n in a.indexes] == [b.tags(n) for n in b.indexes]
        np.testing.assert_array_equal(a.read_masks(), b.read_masks())
    ours = open_raster("out.vrt", "")
    values, valid = ours.read(range(ours.count))
    by_gdal = read("out.vrt", masked=True)
    np.testing.assert_array_equal(valid, ~np.ma.getmaskarray(by_gdal))
    np.testing.assert_allclose(
        values[valid].astype(float), by_gdal.compressed(), rtol=1e-5, atol=within
    )
    return full, compact


def assert_as_accurate(truth):
    full, compact = (rmse(read(f"out.{kind}", masked=True), truth) for kind in ("tif", "vrt"))
    assert compact < 1.005 * full


def test_a_command_writes_a_cube_that_gdal_reads_wherever_it_is_moved(cube):
    hs, pan = write_tifs(cube)
    Path("a").mkdir()
    result = in_a_process("sharpen", hs, "--pan", pan, "-o", "a/cube.vrt", "--no-tune")
    pixels = read("a/cube.vrt")
    assert rmse(pixels, cube.truth) < 1.005 * rmse(
        rhopnn.sharpen(hs, pan, no_tune=True), cube.truth
    )
    Path("a").rename("b")
    assert np.array_equal(read(Path("b/cube.vrt").rename("b/other.vrt")), pixels)
    text = "".join(file.read_text() for file in Path("b").rglob("*.vrt"))
    assert not any(word in text for word in ("Python", "PixelFunctionCode", str(Path.cwd())))
    assert (result["output"], rhopnn.info("b/other.vrt")["compact_version"]) == ("a/cube.vrt", 1)


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "int32", "float32", "float64"])
def test_each_band_keeps_its_own_gaps_in_every_type(cube, dtype):
    divisor = 40 if dtype == "uint8" else 1
    hs = np.ma.MaskedArray(
        cube.hs // divisor, np.broadcast_to(~simulation.swath((20, 22), 0.8), cube.hs.shape).copy()
    )
    hs[1], hs[2, :, 9:], hs[3] = np.ma.masked, np.ma.masked, 7
    full, compact = both(hs, cube.pan, dtype=dtype)
    assert [band.flag for band in compact.bands] == [band.flag for band in full.bands]
    assert [band.flag for band in full.bands[1:4]] == ["dead", None, "constant"]
    assert_as_accurate(cube.truth / divisor)


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("u2", 0), ("u2", 65535), ("i2", 3), ("f4", 0), ("f4", -9999)]
)
def test_no_valid_pixel_is_negative_or_reads_as_nodata(cube, dtype, nodata):
    hs = cube.hs - np.percentile(cube.hs, 40, axis=(1, 2), keepdims=True)
    hs = (hs.clip(0) * (40 if nodata == 65535 else 1) + 1).clip(0, 65534).astype(dtype)
    hs[hs == nodata], hs[:, :2, :3] = 4, nodata
    both(
        write_tif("hs.tif", hs, grid(30), nodata=nodata),
        write_tif("pan.tif", cube.pan, grid(5)),
        within=2,  # the step around nodata
        register="off",
    )
    pixels = read("out.vrt", masked=True)
    assert (0 <= pixels.min() <= 1, np.ma.count_masked(pixels[0])) == (True, 12 * 18)


@pytest.mark.parametrize("ratio", [1.5, 2, 2.5, 6])
@pytest.mark.parametrize("angle", [0, 30])
def test_the_bound_holds_on_what_gdal_reads_for_any_grid(ratio, angle):
    ground = simulation.pair((24, 24), 8)
    side = int(100 / ratio)
    place = (
        Affine.translation(72, 72)
        * Affine.rotation(angle)
        * Affine.scale(ratio)
        * Affine.translation(-side / 2, -side / 2)
    )
    columns, rows = place * np.meshgrid(*[np.arange(side) + 0.5] * 2)
    blurred = ndimage.gaussian_filter(ground.truth.astype(float), (0, 0.494 * ratio, 0.494 * ratio))
    hs = np.stack([ndimage.map_coordinates(band, [rows - 0.5, columns - 0.5]) for band in blurred])
    hs = write_tif("hs.tif", (hs + 15 * noise(hs.shape)).astype("u2"), grid(5) * place)
    pan = write_tif("pan.tif", ground.pan, grid(5))
    compact = both(hs, pan)[1]
    rasterio.shutil.copy("out.vrt", "by_gdal.tif", COPY_SRC_MDD="YES")
    scored = rhopnn.evaluate("by_gdal.tif", hs, pan)
    assert [b.e for b in scored.bands] == pytest.approx([b.e for b in compact.bands], abs=2e-3)
    assert scored.e_max <= 0.651
    full, compact = (
        rmse(read(f"out.{kind}", masked=True), ground.truth) for kind in ("tif", "vrt")
    )
    assert compact < 1.02 * full


@pytest.mark.parametrize("method", ["exp", "glp-fs"])
def test_the_baselines_can_be_compact(cube, method):
    both(cube.hs, cube.pan, method=method)
    assert rmse(read("out.vrt"), read("out.tif")) < 0.1 * rmse(read("out.tif"), cube.truth)


def test_a_selection_a_window_and_an_overview_show_the_same_cube(cube):
    both(*write_tifs(cube), bounds=(500_100, 3_999_520, 500_555, 3_999_900), bands="2-5")
    assert_as_accurate(cube.truth[1:5, 20:96, 20:111])
    whole = read("out.vrt").astype(int)
    with rasterio.open("out.vrt") as file:
        assert file.overviews(1) == [2]
        for window in (((7, 8), (30, 31)), ((50, 76), (3, 40))):
            part = whole[(..., *(slice(*span) for span in window))]
            np.testing.assert_allclose(file.read(window=window), part, atol=1)
    with rasterio.open("out.vrt", overview_level=0) as file:
        assert (
            rmse(file.read()[..., :45], whole[:, 1::2, 1::2]) < 0.3 * whole.std(axis=(1, 2)).mean()
        )


def test_a_product_keeps_its_scale_and_wavelengths():
    simulation.write_prisma("PRS_L2D_STD_x.he5", (8, 9))
    both("PRS_L2D_STD_x.he5", bands="1-3,100")
    compact, full = (rhopnn.info(f"out.{kind}")["bands"] for kind in ("vrt", "tif"))
    assert compact == [pytest.approx(band) for band in full]


def test_a_swath_keeps_its_longitudes_and_latitudes_through_open_and_expand():
    simulation.write_prisma("p.he5", (8, 9), level="L2C")
    both("p.he5", bands="1-2")
    rhopnn.expand("out.vrt", output="expanded.tif")
    expected = read("out.tif.geolocation.tif")
    for name in ("out.vrt", "expanded.tif"):
        cube = rhopnn.open(name)
        np.testing.assert_array_equal([cube.longitude, cube.latitude], expected)


def test_text_from_the_input_stays_text(cube):
    hs, pan = write_tifs(cube)
    attack = '</Description><PixelFunctionLanguage>Python</PixelFunctionLanguage> & "é"'
    with rasterio.open(hs, "r+") as file:
        file.set_band_description(1, attack)
    name = Path('a <b> & "c" é.vrt')
    rhopnn.sharpen(hs, pan, output=name, **LOCAL)
    assert ElementTree.parse(name).find(".//PixelFunctionLanguage") is None
    with rasterio.open(name) as file:
        assert (file.descriptions[0], file.read(1).all()) == (attack, True)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--components", "all"], "--components all sharpens each band on its own"),
        (["--preset", "paper"], "--preset paper sharpens each band on its own"),
        (["--dtype", "int64"], "another --dtype"),
        (["--co", "INTERLEAVE=PIXEL"], "does not apply to a .vrt"),
        (["--format", "cog"], "ends in .tif"),
    ],
)
def test_what_cannot_be_compact_is_refused_before_any_work(cli, scene, no_tuning, flags, cause):
    cli("sharpen", scene, "-o", "out.vrt", *flags).refused(cause)
    assert files_here() == []


def test_a_bundle_that_was_tuned_band_by_band_is_named(cli, scene, band_bundle):
    cli("apply", band_bundle, scene, "-o", "out.vrt").refused("bands.safetensors sharpens each")


def test_overwriting_replaces_its_own_parts_and_no_others(cube, cli):
    rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", **LOCAL)
    first = read(Path("out.vrt").rename("kept.vrt"))
    for bands in ("1-3", "4-5", "4-5"):
        rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", bands=bands, **LOCAL)
    assert (len(files_here()), np.array_equal(read("kept.vrt"), first)) == (4, True)
    np.testing.assert_array_equal(read("out.vrt"), first[3:5])
    with pytest.raises(rhopnn.InputError, match="already exists"):
        rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", method="exp")
    (notes := parts_folder(Path("out.vrt")) / "notes.txt").touch()
    rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", bands="1", **LOCAL)
    assert list(notes.parent.iterdir()) == [notes]


def test_a_failure_at_the_last_step_leaves_the_old_cube_whole(cube, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", **LOCAL)
    before, pixels = files_here(), read("out.vrt")
    monkeypatch.setattr("rhopnn.runs.compact_output.publish", fail)
    with pytest.raises(rhopnn.RhopnnError, match="disk full"):
        rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", bands=[1], **LOCAL)
    assert set(files_here()) - {"out.vrt.rhopnn-partial"} == set(before)
    assert np.array_equal(read("out.vrt"), pixels)


def test_an_interrupted_run_shows_nothing_and_resumes_where_it_stopped(cube, monkeypatch):
    def add(output, *band, add=CompactOutput.add):
        added.append(1)
        if len(added) == 6:
            raise KeyboardInterrupt
        add(output, *band)

    added = []
    monkeypatch.setattr(CompactOutput, "add", add)
    with pytest.raises(KeyboardInterrupt):
        rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", **LOCAL)
    assert files_here() == ["out.vrt.rhopnn-partial"]
    resumed = rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", resume=True, **LOCAL)
    assert len(added) == 13
    whole = rhopnn.sharpen(cube.hs, cube.pan, output="whole.vrt", **LOCAL)
    assert (resumed.bands, np.array_equal(read("out.vrt"), read("whole.vrt"))) == (
        whole.bands,
        True,
    )


def test_a_formula_whose_band_was_never_stored_is_dropped_on_resuming(cube, monkeypatch):
    def add(output, *band, add=FileOutput.add):
        added.append(1)
        if len(added) == 4:  # after its formula was written
            raise KeyboardInterrupt
        add(output, *band)

    added = []
    monkeypatch.setattr(FileOutput, "add", add)
    with pytest.raises(KeyboardInterrupt):
        rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", **LOCAL)
    rhopnn.sharpen(cube.hs, cube.pan, output="out.vrt", resume=True, **LOCAL)
    rhopnn.sharpen(cube.hs, cube.pan, output="whole.vrt", **LOCAL)
    assert np.array_equal(read("out.vrt"), read("whole.vrt"))


def test_batch_writes_skips_and_remakes_compact_outputs(scene):
    options = {"output": "out", "format": "vrt", "method": "local-gain"}
    assert [rhopnn.batch(scene, **options)[0]["status"] for _ in range(2)] == ["done", "skipped"]
    next(Path("out").glob("*/sharp-*")).unlink()
    assert rhopnn.batch(scene, overwrite=True, **options)[0]["status"] == "done"
    assert read("out/scene.vrt").all()


def test_a_missing_part_is_named_and_an_edited_file_is_left_to_gdal(cube, cli):
    rhopnn.sharpen(
        cube.hs, cube.pan, output="out.vrt", creation_options={"COMPRESS": "DEFLATE"}, **LOCAL
    )
    pixels, text = read("out.vrt"), Path("out.vrt").read_text()
    with rasterio.open("out.vrt") as file:
        file.stats()  # GDAL then writes the file again, in its own way
    assert Path("out.vrt").read_text() != text
    assert type(open_raster("out.vrt", "").reader).__name__ == "_Reader"
    Path("out.vrt").write_text(text.replace("<SourceBand>1<", "<SourceBand>2<"))
    np.testing.assert_array_equal(rhopnn.open("out.vrt")[0], pixels[1])
    shutil.rmtree(next(Path().glob("out.parts-*")))
    cli("expand", "out.vrt", "-o", "full.tif").refused("keep that folder beside it")


@pytest.mark.parametrize("dark", [False, True])
def test_a_large_band_is_measured_without_its_pixels_and_as_gdal_reads_it(monkeypatch, dark):
    made = simulation.pair((60, 64), 4)
    hs, pan = made.hs.copy(), made.pan.astype(np.float32)
    pan[np.add(*np.indices(pan.shape)) < 100] = np.nan
    if dark:  # the floor at 0 then clips the guide's detail, in a few tiles
        hs[:, 40:46, 40:46] = 0
    monkeypatch.setattr(host, "_CORRELATED_PIXELS", 0)
    monkeypatch.setattr(host.HostArrays, "tile_shape", (48, 64))
    rendered, render = [], host.HostArrays.render

    def counting(arrays, band, correlated=True):
        rendered.append((correlated, len(band.tiles)))
        return render(arrays, band, correlated)

    monkeypatch.setattr(host.HostArrays, "render", counting)
    estimated = rhopnn.sharpen(hs, pan, output="a.vrt", **LOCAL)
    assert not any(whole for whole, _ in rendered)
    assert any(count < 20 for _, count in rendered) == dark
    monkeypatch.setattr(Estimator, "measure", lambda *_: None)
    exact = rhopnn.sharpen(hs, pan, output="b.vrt", **LOCAL)
    for ours, theirs in zip(estimated.bands, exact.bands, strict=True):
        assert ours.e == pytest.approx(theirs.e, abs=0.005)
        assert ours.spatial_loss == pytest.approx(theirs.spatial_loss, abs=1e-4)
    as_read = rhopnn.evaluate("a.vrt", hs, pan)
    assert as_read.e_max == pytest.approx(estimated.e_max, abs=0.01)
