"""Ordinary sequences of commands give no wrong result in silence."""

import json
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from rhopnn.runs.output import FileOutput
from samples import QUICK, ROOT, grid, write_tif, write_tifs

RELEASED = ROOT / "tests/released"
BRIEF_PAPER = {"preset": "paper", "first_band_epochs": 0, "base_steps": 1, "eta": 0}


def test_a_bundle_keeps_nothing_of_its_scenes_geometry(pair):
    tuned = rhopnn.tune(
        pair.hs, pair.pan, register="off", mtf_gain=0.1, config=QUICK | {"phase": 0}
    )
    result = rhopnn.apply(tuned, pair.hs, pair.pan, output="out.tif")
    assert (*result.shift, result.mtf_gain) == pytest.approx((0.5, 0.5, 0.3), abs=0.05)


@pytest.mark.parametrize(("hs_factor", "pan_factor"), [(1e-4, 1), (1, 1e-4), (0.1, 0.1)])
def test_a_paper_bundle_refuses_other_units(pair, hs_factor, pan_factor):
    scale = (
        {"band_scale": "fixed"} if pan_factor == 1 else {}
    )  # else the cube's units do not matter
    tuned = rhopnn.tune(pair.hs[:1], pair.pan, config=BRIEF_PAPER | scale)
    with pytest.raises(rhopnn.InputError, match="convert it to the same units"):
        rhopnn.apply(tuned, pair.hs[:1] * hs_factor, pair.pan * pan_factor)


def test_so_does_one_of_version_1(pair):
    with pytest.raises(rhopnn.InputError, match="convert it to the same units"):
        rhopnn.apply(RELEASED / "paper.safetensors", pair.hs[:2] * 1e-4, pair.pan)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--method exp --gamma 0.5 --components 2", "--gamma, --components"),
        ("--method local-gain --seed 1 --precision float32", "--seed, --precision"),
        ("--no-tune --spatial-loss abs", "--spatial-loss"),
        ("--no-tune --bundle-precision float16", "--bundle-precision"),
        ("--no-tune --config phase.toml", "phase"),
        ("--method local-gain --gamma 0.5 --components 2", None),
    ],
)
def test_an_option_without_effect_says_so(cli, pair, flags, named):
    hs, pan = write_tifs(pair)
    Path("phase.toml").write_text("phase = 1")
    said = cli("sharpen", hs, "--pan", pan, "-o", "out.tif", *flags.split(), "--json").json[
        "warnings"
    ]
    assert [text.partition(": has no effect")[0] for text in said] == ([named] if named else [])


def test_gamma_with_a_paper_bundle_says_so():
    with pytest.warns(rhopnn.RhopnnWarning, match="--gamma: has no effect"):
        rhopnn.apply(*(RELEASED / n for n in ("paper.safetensors", "hs.tif", "pan.tif")), gamma=0.3)


def test_no_band_is_dropped_without_a_word(cli, pair):
    hs, pan = write_tifs(pair)
    rhopnn.sharpen(hs, pan, bands=[1, 2], no_tune=True, save_bundle="b")
    write_tif(hs, pair.hs, grid(30), [480, 750, 880])
    left_out, lacking = cli("apply", "b", hs, "--pan", pan, "-o", "o.tif", "--json").json[
        "warnings"
    ]
    assert "band(s) 2-3 of hs.tif are left out" in left_out
    assert "band(s) 2 of b, so the output lacks them" in lacking


def test_resume_replaces_no_bundle_but_its_own(cli, scene, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    run = "sharpen", scene, "-o", "out.tif", "--no-tune", "--save-bundle"
    with monkeypatch.context() as patch:
        patch.setattr(FileOutput, "publish", interrupt)
        assert cli(*run, "ours").code == 130
    Path("theirs").write_text("someone's work")
    cli(*run, "theirs", "--resume").refused("theirs: already exists")
    assert cli(*run, "ours", "--resume").code == 0


@pytest.mark.parametrize("method", ["exp", "glp-fs", "local-gain"])
def test_every_method_reports_clipping(pair, method):
    hs = (pair.hs / pair.hs.max() * 290).astype("u2")
    with pytest.warns(rhopnn.RhopnnWarning, match="clip"):
        result = rhopnn.sharpen(hs, pair.pan, output="out.tif", method=method, dtype="uint8")
    exact = rhopnn.sharpen(hs, pair.pan, method=method, dtype="float32")
    assert result.bands[0].clipped == 0
    assert 0.5 > result.bands[2].clipped >= (exact[2] > 255.5).mean() - 1e-3 > 0.1


def test_evaluate_says_how_much_it_scored(pair):
    hs, pan = write_tifs(pair)
    assert rhopnn.evaluate(pair.truth, hs, pan).coverage == 1
    emptied = np.where(np.arange(108) < 27, pair.truth, np.nan)
    for part in (emptied, write_tif("cut.tif", pair.truth[..., :27], grid(5))):
        with pytest.warns(rhopnn.RhopnnWarning, match="lacks 75.0% of the pixels"):
            assert rhopnn.evaluate(part, hs, pan).coverage == pytest.approx(0.25)


def test_evaluate_checks_that_the_truth_lies_on_the_same_ground(pair):
    inputs = write_tif("fused.tif", pair.truth, grid(5)), *write_tifs(pair)
    for located in ({"transform": grid(5, 10)}, {"transform": grid(5), "crs": "EPSG:32634"}):
        with pytest.raises(rhopnn.InputError, match="does not cover the ground"):
            rhopnn.evaluate(*inputs, truth=write_tif("truth.tif", pair.truth, **located))
    larger = write_tif("truth.tif", np.pad(pair.truth, ((0, 0), (2, 2), (4, 0))), grid(5, -20, -10))
    assert rhopnn.evaluate(*inputs, truth=larger).ergas == 0
    with pytest.warns(rhopnn.RhopnnWarning, match="does not look like"):
        rhopnn.evaluate(*inputs, truth=simulation.pair(seed=5).truth)


def test_evaluate_reads_the_inputs_as_the_run_did(pair):
    hs = pair.hs.copy()
    hs[:, 6, 6] = 1
    options = {
        "config": {"phase": 4},
        "bounds": (6, 12, 90, 80),
        "src_nodata": 1,
        "register": "off",
    }
    made = rhopnn.sharpen(hs, pair.pan, output="out.tif", method="local-gain", **options)
    scored = rhopnn.evaluate("out.tif", hs, pair.pan)
    assert (scored.e_max, scored.coverage) == pytest.approx((made.e_max, 1), abs=1e-3)


def test_a_batch_rerun_keeps_what_was_recorded(scene):
    first, again = (
        rhopnn.batch(scene, output="out", method="exp", dtype="uint8")[0] for _ in range(2)
    )
    assert first["warnings"]
    assert (
        again == first | {"status": "skipped"} == json.loads(Path("out/summary.jsonl").read_text())
    )
