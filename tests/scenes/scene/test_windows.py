"""Windows of a scene, flight lines, and pairs that share little ground."""

import resource
import signal
import subprocess

import numpy as np
import pytest
import rasterio
from rasterio import Affine
from scipy import ndimage

import rhopnn
import simulation
from rhopnn_scenes.image.resampling import SmoothMap, pixel_grid
from rhopnn_scenes.opening.pair import open_scene
from samples import CORNER, QUICK, RHOPNN, grid, noise, rmse, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((30, 50), 5)


def bounds(rows, columns):
    west, north = CORNER
    return (
        west + 5 * columns.start,
        north - 5 * rows.stop,
        west + 5 * columns.stop,
        north - 5 * rows.start,
    )


@pytest.mark.parametrize("options", [{"no_tune": True}, {"method": "glp-fs"}])
def test_windows_side_by_side_meet_with_no_seam(ground, options):
    inputs, cut = write_tifs(ground), 148
    halves = [
        rhopnn.sharpen(*inputs, bounds=bounds(slice(0, 180), span), **options)
        for span in (slice(0, cut), slice(cut, 300))
    ]
    whole, seam = rhopnn.sharpen(*inputs, **options), np.s_[:, :, cut - 2 : cut + 2]
    joined = np.concatenate(halves, axis=2)
    assert rmse(joined[seam], ground.truth[seam]) < 1.04 * rmse(whole[seam], ground.truth[seam])


@pytest.mark.parametrize("repeated", [False, True])
def test_a_window_has_its_own_grid_and_evaluate_finds_the_same_errors(ground, repeated):
    inputs, window = write_tifs(ground), np.s_[31:130, 110:200]
    area = {"bounds": bounds(*window)}
    made = rhopnn.sharpen(
        *inputs, output="o.tif", quality="q.tif", report="r.html", no_tune=True, **area
    )
    for name in ("o.tif", "q.tif"):
        described = rhopnn.info(name)
        assert (described["height"], described["width"]) == (99, 90)
        assert described["transform"] == list(grid(5, 550, 155))[:6]
    truth = write_tif("truth.tif", ground.truth, grid(5))
    scored = rhopnn.evaluate("o.tif", *inputs, truth=truth, **area if repeated else {})
    assert [b.e for b in scored.bands] == pytest.approx([b.e for b in made.bands], abs=1e-3)
    assert (scored.coverage, scored.ergas < 1) == (1, True)


@pytest.mark.parametrize("bands", [1, 3])
def test_a_window_reads_little_of_a_large_guide_and_still_finds_its_border(
    ground, bands, monkeypatch
):
    guide = np.tile(ground.pan, (bands, 12, 7))
    guide[:, np.add.outer(np.arange(2160), np.arange(2100)) < 420] = 0  # a corner of fill
    guide[:, 330:, 395:400] = 0  # a black canal, which reaches no corner
    guide[:, -1, 395:400] = 9
    hs = write_tif("hs.tif", np.tile(ground.hs, (1, 3, 2)), grid(30))
    counts, original = [], rasterio.DatasetReader.read
    monkeypatch.setattr(
        "rasterio.DatasetReader.read",
        lambda *a, **k: counts.append((found := original(*a, **k)).size) or found,
    )
    window = np.s_[150:350, 200:400]
    scene = open_scene(hs, write_tif("pan.tif", guide, grid(5)), bounds=bounds(*window))
    valid = scene.without_margin().guide.read([0])[1][0]
    assert np.array_equal(~valid, np.add.outer(np.arange(150, 350), np.arange(200, 400)) < 420)
    assert 0 < sum(counts) < 0.2 * guide.size


def test_a_crop_of_the_cube_keeps_its_field_on_the_same_ground(ground):
    field = SmoothMap.through(noise((2, 7, 11)), (0, 0), 5)
    scene = open_scene(ground.hs, ground.pan).with_geometry(field=field)
    crop = scene.crop_hs(np.s_[7:20, 11:40])
    np.testing.assert_allclose(
        crop.geometry.field.at(pixel_grid(np.s_[0:13, 0:29])),
        field.at(pixel_grid(np.s_[7:20, 11:40])),
        atol=1e-4,
    )


def test_a_long_flight_line_at_an_angle_is_tuned_and_sharpened(monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.scene.regions._SIDE", 30)
    made = simulation.pair((130, 130), 3, 2)
    turned = grid(10, 160) * Affine.rotation(45) * Affine.scale(2)
    x, y = ~grid(10) * turned * tuple(np.mgrid[:11, :170][::-1] + 0.5)
    blurred = ndimage.gaussian_filter(made.truth, 0.99, axes=(1, 2))
    hs = np.stack([ndimage.map_coordinates(b, [y - 0.5, x - 0.5], mode="nearest") for b in blurred])
    inputs = write_tif("hs.tif", hs, turned), write_tif("pan.tif", made.pan, grid(10))
    fused = rhopnn.sharpen(*inputs, config=QUICK)
    assert fused[0].count() == pytest.approx(4 * 11 * 170, rel=0.05)
    assert rmse(fused, made.truth) < 0.15 * made.truth.std()


def test_a_pair_with_no_valid_ground_in_common_is_refused(cli, pair):
    hs, pan = pair.hs.astype("f4"), pair.pan.astype("f4")
    hs[:, 6:], pan[:40] = np.nan, np.nan
    np.save("hs.npy", hs), np.save("pan.npy", pan)
    cli("sharpen", "hs.npy", "--pan", "pan.npy", "-o", "o.tif").refused("no valid ground in common")


def test_a_full_scratch_disk_is_named_and_the_input_is_not_blamed(ground):
    def small_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    guides = [f"--pan={write_tif(f'{n}.tif', ground.truth[n], grid(5))}" for n in range(3)]
    command = [*RHOPNN, "sharpen", write_tifs(ground)[0], *guides, "-o", "o.tif", "--no-tune"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=small_disk)
    assert (done.returncode, "set TMPDIR" in done.stderr) == (1, True), done.stderr
