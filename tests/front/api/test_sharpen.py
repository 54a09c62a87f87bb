"""The main job, end to end."""

import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from scipy import io

import rhopnn
import simulation
from rhopnn.api.demo import SAMPLE
from rhopnn_scenes.backends.fft import FftBackend
from samples import (
    QUICK,
    drawn_scene,
    files_here,
    read,
    reprojection_error,
    rmse,
    without_weights,
    write_tifs,
)


def test_sharpen_beats_both_baselines_and_reports_the_true_error(cli, scene, pair, quick):
    run = "sharpen", scene, "-o", "out.tif", "--config", quick, "--save-bundle", "b"
    result = cli(*run, "--json").json
    assert files_here() == ["b", "out.tif"]
    fused, plain, glp = (
        read("out.tif"),
        *(rhopnn.sharpen(scene, method=m) for m in ("exp", "glp-fs")),
    )
    assert (fused.shape, fused.dtype) == (pair.truth.shape, np.uint16)
    local = rhopnn.sharpen(scene, method="local-gain")
    assert (
        max(rmse(cube, pair.truth) for cube in (fused, local))
        < rmse(glp, pair.truth)
        < rmse(plain, pair.truth)
    )
    for band, made, interpolated, low in zip(result["bands"], fused, plain, pair.hs, strict=True):
        measured = reprojection_error(made, low) / reprojection_error(interpolated, low)
        assert band["e"] == pytest.approx(measured, rel=0.01, abs=1e-4)
    assert np.array_equal(rhopnn.sharpen(scene, config=QUICK), fused)
    assert rmse(rhopnn.apply(without_weights("b"), scene), fused) > 1


def test_the_network_makes_the_default_more_accurate_than_local_gain():
    hs, pan, truth = drawn_scene(7)
    ours, local = (rhopnn.sharpen(hs, pan, method=method) for method in ("rho-pnn", "local-gain"))
    assert rmse(ours, truth) < 0.98 * rmse(local, truth)


@pytest.mark.parametrize("components", ["auto", "all"])
@pytest.mark.parametrize("gamma", [0.65, 0.3, 0.1])
def test_back_projection_holds_any_bound_with_no_more_than_it_takes(gamma, components):
    pair = simulation.pair((20, 24), 40)
    noisy = pair.hs + np.random.default_rng(0).normal(0, 300, pair.hs.shape)
    options = {"no_tune": True, "components": components, "bands": [1, 20, 40], "gamma": gamma}
    for band in rhopnn.sharpen(
        noisy, pair.pan, output="out.tif", strict_bound=True, **options
    ).bands:
        assert band.e <= gamma
        assert band.e > 0.5 * gamma or band.e == band.e_network
    assert band.e_network > 0.3 or gamma == 0.65


def test_the_paper_preset_only_reports_the_error(scene):
    config = {"first_band_epochs": 0, "base_steps": 1, "eta": 0}
    (band,) = rhopnn.sharpen(
        scene, output="out.tif", preset="paper", bands=[1], config=config
    ).bands
    assert band.e == band.e_network > 0.65


def test_a_band_that_clipping_keeps_from_the_bound_is_named(scene, bundle):
    with pytest.warns(rhopnn.RhopnnWarning, match=r"band\(s\) 1-3: above the spectral bound"):
        result = rhopnn.apply(bundle, scene, output="out.tif", dtype="uint8")
    assert [band.flag for band in result.bands] == ["clipped"] * 3
    assert (read("out.tif") == 255).all()


def test_an_overflowing_network_is_left_out(scene, bundle, pair, monkeypatch):
    infer = FftBackend.infer
    monkeypatch.setattr(FftBackend, "self_check", lambda _: 0)
    monkeypatch.setattr(FftBackend, "infer", lambda *arguments: infer(*arguments) * np.inf)
    with pytest.warns(rhopnn.RhopnnWarning, match="overflowed"):
        fused = rhopnn.apply(bundle, scene, backend="fft")
    assert rmse(fused, pair.truth) < rmse(rhopnn.sharpen(scene, method="exp"), pair.truth)


def test_tune_then_apply_without_torch_matches_sharpen(cli, scene, quick):
    assert cli("tune", scene, "-o", "b.safetensors", "--config", quick).code == 0
    program = "import sys; sys.modules['torch'] = None; from rhopnn.cli import main; main()"
    lean = [sys.executable, "-c", program]
    subprocess.run(
        [*lean, "apply", "b.safetensors", scene, "-o", "a.tif", "--backend", "onnxruntime"],
        check=True,
    )
    sharpened = rhopnn.sharpen(scene, config=QUICK)
    assert (
        abs(read("a.tif") - sharpened.astype(float)).max()
        <= 0.01 * sharpened.std(axis=(1, 2)).min()
    )
    subprocess.run([*lean, "sharpen", scene, "-o", "n.tif", "--no-tune"], check=True)
    assert np.array_equal(read("n.tif"), rhopnn.sharpen(scene, no_tune=True))
    refusal = subprocess.run(
        [*lean, "sharpen", scene, "-o", "s.tif"], capture_output=True, text=True
    )
    assert (refusal.returncode, refusal.stderr.count("\n")) == (2, 1)
    assert f"{sys.executable} -m pip install 'torch>=2.4" in refusal.stderr


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [(1e-4, 0, "f4"), (1, -3000, "i2"), (1e-9, 0, "f8"), (1, 2e9, "u4")],
)
def test_units_do_not_matter(bundle, pair, scale, offset, dtype):
    usual = rhopnn.apply(bundle, pair.hs, pair.pan, dtype="float64")
    other = rhopnn.apply(
        bundle, (pair.hs * float(scale) + offset).astype(dtype), pair.pan / 7 - 900
    )
    assert other.dtype == dtype
    np.testing.assert_allclose((other.astype(float) - offset) / scale, usual, atol=0.6)


def test_subsets_of_bands_and_ground(cli):
    pair = simulation.pair(bands=6)
    hs, pan = write_tifs(pair)
    run = "sharpen", hs, "--pan", pan, "--method", "exp", "--overwrite", "-o", "out.tif", "--json"
    cli(*run)
    whole = read("out.tif")
    bands = cli(*run, "--bands", "6,1-3", "--wavelengths", "500-900").json["bands"]
    assert [(band["band"], band["wavelength"]) for band in bands] == [(2, 560), (3, 640), (6, 880)]
    assert np.array_equal(read("out.tif"), whole[[1, 2, 5]])
    for bounds in (["500060 3999700 500510 3999970"], ["500060", "3999700", "500510", "3999970"]):
        assert cli(*run, "--bounds", *bounds).code == 0
        assert rhopnn.info("out.tif")["transform"] == [5, 0, 500060, 0, -5, 3999970]
        assert (
            abs(read("out.tif") - whole[:, 6:60, 12:102].astype(float))[:, 18:-18, 18:-18].max()
            < 25
        )


def test_the_real_paris_pair_meets_the_bound_and_follows_its_pan(real_data):
    source = io.loadmat(real_data / "eo1_paris/paris_data_hs_pan.mat")
    hs, pan = np.moveaxis(source["HSim"], -1, 0)[::12], source["PCim"]
    tuned, untuned = (
        rhopnn.sharpen(hs, pan, output=f"{off}.tif", components=3, no_tune=off)
        for off in (False, True)
    )
    assert tuned.e_max <= 0.65
    for result in (tuned, untuned):
        assert np.mean([band.spatial_loss for band in result.bands]) < 0.16


def test_the_demo_draws_the_sample_before_and_after(cli, monkeypatch):
    untuned = {"first_band_steps": 0, "base_steps": 0}  # test_install.py runs it in full
    monkeypatch.setattr("rhopnn.runs.request.Request.given_settings", lambda _: untuned)
    assert "before-after.png" in cli("demo", "-o", "shown").out
    assert read("shown/sharpened.tif").shape == (200, 144, 144)
    picture = np.asarray(Image.open("shown/before-after.png"), float)[30:300]
    before, after = (
        abs(np.diff(picture[::2, left : left + 280 : 2], 2, axis=1)).mean() for left in (10, 306)
    )
    assert after > 2 * before
    assert SAMPLE.stat().st_size < 2e6
    cli("demo", "-o", "shown").refused("--overwrite")


def test_progress_goes_to_stderr_and_results_to_stdout(scene, capfd, cli):
    rhopnn.sharpen(scene, config=QUICK, progress=True)
    out, err = capfd.readouterr()
    assert (out, "Tuning" in err, "Sharpening" in err) == ("", True, True)
    assert cli("sharpen", scene, "--method", "exp", "-o", "out.tif", "-q") == (0, "", "")
    made = json.loads(cli("info", "out.tif", "--json").out)
    assert (made["kind"], made["method"], made["software"]) == (
        "output",
        "exp",
        f"rhopnn {rhopnn.__version__}",
    )
    assert cli("info", scene, "--json").json["ratio"] == 6
    assert "480 to 880 nm" in cli("info", scene).out
