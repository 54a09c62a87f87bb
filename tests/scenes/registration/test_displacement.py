"""Displacement fields, shifts between spectrometers, and ground that does not match."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import rhopnn
import simulation
from rhopnn_scenes.image.resampling import pixel_grid
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.registration.spectrometers import place_spectrometers
from rhopnn_scenes.registration.stages import register
from rhopnn_scenes.scene.geometry import Spectrometer
from rhopnn_scenes.settings import Settings
from samples import QUICK, noise, read, rmse

RATIO, SIDE = 4, 56
CENTRES = 1.5 + RATIO * np.indices((SIDE, SIDE), float)
WAVE = 1.6 * np.stack([np.sin(CENTRES[1] * np.pi / 56 + 0.5), np.cos(CENTRES[0] * np.pi / 56)])
LOCAL = {"method": "local-gain"}


@pytest.fixture(scope="module")
def ground():
    return simulation.pair((SIDE, SIDE), np.linspace(450, 2300, 24).round(), RATIO)


def observed(truth, displacement):
    blurred = ndimage.gaussian_filter(truth, RATIO * 0.494, mode="nearest", axes=(1, 2))
    at = CENTRES + displacement
    return np.stack([ndimage.map_coordinates(band, at, mode="nearest") for band in blurred])


def split(ground, later, shift=(1.5, -0.9)):
    hs = ground.hs.astype("f4")
    hs[later] = observed(ground.truth[later], np.reshape(shift, (2, 1, 1)))
    return hs


def error(fused, ground):
    return rmse(fused[:, 8:-8, 8:-8], ground.truth[:, 8:-8, 8:-8])


def measured(hs, pan):
    scene = register(open_scene(hs, pan), Settings())
    local = (
        scene.geometry.field.at(pixel_grid(np.s_[0:SIDE, 0:SIDE]))
        if scene.geometry.field
        else 0 * WAVE
    )
    return scene, local + np.reshape(scene.geometry.shift, (2, 1, 1))


@pytest.mark.parametrize("size", [1, 2.5])
def test_a_smooth_field_is_measured_and_the_shift_is_its_mean(ground, size):
    true = size * WAVE + np.reshape([0.7, -1.1], (2, 1, 1))
    scene, found = measured(observed(ground.truth, true), ground.pan)
    assert rmse(found[:, 3:-3, 3:-3], true[:, 3:-3, 3:-3]) < 0.12 * size
    assert scene.geometry.shift == pytest.approx(true.mean((1, 2)).tolist(), abs=0.08 * size)
    assert scene.geometry.mtf_gain == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("shift", [(13.3, -2), (-30, 41.5)])
def test_a_shift_of_many_pixels_is_found_and_leaves_a_strip_of_nodata(ground, shift):
    hs = observed(ground.truth, np.reshape(shift, (2, 1, 1)))
    result = rhopnn.sharpen(hs, ground.pan, output="out.tif", bands=[2], **LOCAL)
    fused = read("out.tif", masked=True)[0]
    assert result.shift == pytest.approx(shift, abs=0.15)
    assert fused.count() == pytest.approx(np.prod(224 - np.abs(shift)), rel=0.01)
    assert rmse(fused, ground.truth[1]) < 0.15 * ground.truth[1].std()


def test_a_field_costs_little_accuracy_and_much_when_it_is_ignored(ground):
    hs = observed(ground.truth, WAVE)
    aligned = error(rhopnn.sharpen(ground.hs, ground.pan, **LOCAL), ground)
    assert error(rhopnn.sharpen(hs, ground.pan, **LOCAL), ground) < 1.04 * aligned
    assert error(rhopnn.sharpen(hs, ground.pan, register="off", **LOCAL), ground) > 1.15 * aligned


@pytest.mark.parametrize("deviation", [0, 60])
def test_an_aligned_pair_gets_neither_a_field_nor_a_split(ground, deviation):
    scene, _ = measured(ground.hs + deviation * noise(ground.hs.shape), ground.pan)
    assert (
        scene.geometry.shift,
        scene.geometry.field,
        scene.geometry.spectrometers,
        scene.trouble,
    ) == ((0, 0), None, (), None)


@pytest.mark.parametrize("fault", ["cloud in HS", "cloud in PAN", "water", "nodata", "changed"])
@pytest.mark.parametrize("size", [0, 1])
def test_ground_that_does_not_match_does_not_pull_the_field(ground, fault, size):
    truth, pan, area = ground.truth.copy(), ground.pan.astype("f4"), np.s_[40:120, 90:190]
    cloud = 9000 * ndimage.gaussian_filter(noise(pan.shape), 4)[area].clip(0) * 30
    if fault == "cloud in HS":
        truth[(slice(None), *area)] += cloud
    elif fault == "water":
        truth[(slice(None), *area)], pan[area] = 200, 200 + 20 * noise(cloud.shape)
    else:
        other = simulation.pair((SIDE, SIDE), 1, RATIO, seed=1).pan[area]
        pan[area] = {"cloud in PAN": pan[area] + cloud, "nodata": np.nan, "changed": other}[fault]
    found = measured(observed(truth, size * WAVE + 1), pan)[1]
    misses = np.hypot(*(found - size * WAVE - 1))
    far = np.ones(misses.shape, bool)
    far[5:35, 17:53] = False
    assert np.median(misses[far]) < 0.2
    assert size or misses.max() < 0.3  # a wave cannot be followed inside, but a shift can


@pytest.mark.parametrize(
    ("later", "named"),
    [(range(7, 24), "8-24"), (range(17, 24), "18-24"), ([9, 11, *range(13, 24)], "10,12,14-24")],
)
def test_each_spectrometer_gets_its_shift_wherever_the_second_begins(ground, later, named):
    hs = split(ground, list(later))
    result = rhopnn.sharpen(hs, ground.pan, output="out.tif", **LOCAL)
    first, second = result.spectrometers
    assert second["bands"] == named
    assert [*first["shift"], *second["shift"]] == pytest.approx([0, 0, 1.5, -0.9], abs=0.12)
    assert result.shift == pytest.approx(np.multiply([1.5, -0.9], len(later) / 24), abs=0.1)
    aligned = error(rhopnn.sharpen(ground.hs, ground.pan, **LOCAL), ground)
    assert error(read("out.tif"), ground) < 1.06 * aligned


def test_every_spectrometer_gets_a_component_even_if_only_one_is_asked_for(ground):
    hs = split(ground, list(range(12, 24)))
    result = rhopnn.sharpen(hs, ground.pan, output="out.tif", components=1, **LOCAL)
    plain = rhopnn.sharpen(hs, ground.pan, method="exp")
    assert len(result.components) == 2
    for band in (2, 22):
        assert rmse(read("out.tif")[band], ground.truth[band]) < 0.7 * rmse(
            plain[band], ground.truth[band]
        )


def test_the_guide_overrules_a_shift_that_two_groups_only_seem_to_have(ground):
    seeming = Spectrometer(tuple(range(12)), (0, 0)), Spectrometer(tuple(range(12, 24)), (0, 1))
    scene = open_scene(ground.hs, ground.pan).with_geometry(spectrometers=seeming)
    placed = place_spectrometers(scene, fit_gain=False)
    assert (placed.geometry.spectrometers, placed.geometry.shift) == ((), (0, 0))


@pytest.mark.parametrize("side", [20, SIDE])
def test_a_shift_is_found_where_the_spectrum_breaks(side):
    wavelengths = np.r_[np.linspace(450, 680, 20), np.linspace(780, 2300, 30)].round()
    made = simulation.pair((SIDE, SIDE), wavelengths, RATIO)
    hs = split(made, list(range(20, 50)))
    unseen = simulation.pair((SIDE, SIDE), 1, RATIO, seed=5).hs[0]  # only the later bands show it
    hs[20:] += np.linspace(1.5, 0, 30)[:, None, None] * unseen * hs[20].std() / unseen.std()
    hs = hs[:, :side, :side]
    scene = register(open_scene(hs, made.pan[: side * RATIO, : side * RATIO]), Settings())
    first, second = sorted(scene.geometry.spectrometers)
    assert second.bands == tuple(range(20, 50))
    assert np.subtract(second.offset, first.offset) == pytest.approx([1.5, -0.9], abs=0.3)


@pytest.mark.parametrize("name", ["out.tif", "out.hdr", "out.mat"])
def test_evaluate_recovers_the_geometry_from_the_output(ground, name):
    hs = observed(ground.truth, WAVE)
    hs[12:] = observed(ground.truth[12:], WAVE + 1)
    made = rhopnn.sharpen(hs, ground.pan, output=name, bands=[2, 20], **LOCAL)
    assert made.field["rms"] == pytest.approx(1.6, abs=0.15)
    assert len(made.spectrometers) == 2
    scored = rhopnn.evaluate(name, hs, ground.pan)
    assert [b.e for b in scored.bands] == pytest.approx([b.e for b in made.bands], abs=2e-3)
    assert rhopnn.evaluate(name, hs, ground.pan, register="off").e_max > 0.8


@pytest.mark.parametrize("components", ["3", "all"])
def test_a_whole_run_tunes_and_reports_on_a_displaced_pair(cli, ground, components):
    hs = observed(ground.truth, WAVE)
    hs[12:] = observed(ground.truth[12:], WAVE - 1)
    np.save("hs.npy", hs), np.save("pan.npy", ground.pan)
    Path("quick.json").write_text(json.dumps(QUICK))
    options = "--config", "quick.json", "--components", components, "--bands", "2,20", "--json"
    made = cli(
        "sharpen", "hs.npy", "--pan", "pan.npy", "-o", "out.tif", "--report", "r.html", *options
    ).json
    assert (made["e_max"] <= 0.65, made["warnings"], made["guide_fit"] > 0.5) == (True, [], True)
    assert np.shape(made["field"]["down"]) == (16, 16)
    assert all(band["steps"] for band in made["bands"])
    assert "A map of the local displacement" in Path("r.html").read_text()
    aligned = rhopnn.sharpen(ground.hs, ground.pan, bands=[2, 20], components="all", **LOCAL)
    assert rmse(read("out.tif"), ground.truth[[1, 19]]) < 1.1 * rmse(aligned, ground.truth[[1, 19]])


def test_a_guide_of_other_ground_is_named_and_adds_nothing(ground):
    other = simulation.pair((SIDE, SIDE), 1, RATIO, seed=1).pan
    with pytest.warns(rhopnn.RhopnnWarning, match="explains only"):
        result = rhopnn.sharpen(ground.hs, other, output="out.tif", no_tune=True)
    assert (result.guide_fit < 0.1, result.shift, result.field) == (True, (0, 0), None)
    plain = rhopnn.sharpen(ground.hs, other, method="exp")
    assert error(read("out.tif"), ground) < error(plain, ground)


def test_less_is_injected_where_the_ground_has_changed(ground):
    pan, area = ground.pan.copy(), np.s_[60:150, 60:150]
    pan[area] = simulation.pair((SIDE, SIDE), 1, RATIO, seed=1).pan[area]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        changed, same, plain = (
            rhopnn.sharpen(ground.hs, guide, bands=[2], **options)[0] - ground.truth[1]
            for guide, options in ((pan, LOCAL), (ground.pan, LOCAL), (pan, {"method": "exp"}))
        )
    assert changed[72:138, 72:138].std() < plain[72:138, 72:138].std()
    assert changed[175:].std() < 1.3 * same[175:].std()
