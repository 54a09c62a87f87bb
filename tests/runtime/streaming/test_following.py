"""A stream follows its sensor, falls back, and says so. The scenes are simulated."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

import rhopnn
import simulation
from samples import noise, rmse

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def displaced(sensor, down, right):
    """The cube of a sensor that looks this many guide pixels away, line by line."""
    blurred = ndimage.gaussian_filter(sensor.truth, 4 * 0.494, mode="nearest", axes=(1, 2))
    at = (
        1.5
        + 4 * np.indices((60, 32))
        + np.array(np.broadcast_arrays(down, right)).reshape(2, -1, 1)
    )
    return np.stack([ndimage.map_coordinates(band, at, mode="nearest") for band in blurred])


def worse(sensor, sharp, at=np.s_[:, 12:-12, 12:-12]):
    return rmse(sharp[at], sensor.truth[at]) / rmse(sensor.clean[at], sensor.truth[at])


def faults(health):
    return {fault for one in health for fault in one.faults}


def test_clean_ground_names_no_fault_and_warns_of_nothing(sensor):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        _, health = sensor.run()
    assert [(one.first_line, one.lines) for one in health] == [(n, 40) for n in range(0, 240, 40)]
    assert {(one.shift, one.detail_share) for one in health} == {((0, 0), 1)}
    assert (faults(health), min(one.guide_fit for one in health) > 0.95) == (set(), True)


@pytest.mark.parametrize(
    ("down", "right"),
    [
        (np.linspace(0, 2, 60), np.linspace(0, -1, 60)),
        (-1, 1.5),
        (np.sin(np.arange(60) / 4), 0),
        (7, -5),
    ],
    ids=["drift", "step", "jitter", "far"],
)
def test_a_shift_is_measured_and_corrected(sensor, down, right):
    strips = [(displaced(sensor, down, right), sensor.pair.pan)]
    sharp, health = sensor.run(strips)
    expected = [np.broadcast_to(x, 60)[30:40].mean() for x in (down, right)]
    assert (health[3].shift, faults(health)) == (pytest.approx(expected, abs=0.15), set())
    assert worse(sensor, sharp) < 1.15
    fixed, health = sensor.run(strips, {"register": "off"})
    assert (health[3].shift, worse(sensor, fixed) > 1.2) == ((0, 0), True)


def test_tiles_leave_no_seam_under_drift(sensor):
    strips = [(displaced(sensor, np.linspace(1, 2, 60), 1), sensor.pair.pan)]
    tiled, whole = (sensor.run(strips, lines=lines)[0] for lines in (6, 60))
    assert abs(tiled - whole).mean((0, 2)).max() < 0.1 * rmse(whole, sensor.truth)


def test_the_last_shift_is_held_over_water(sensor):
    ground, guide = sensor.truth.copy(), sensor.pair.pan.astype("f4")
    ground[:, 80:] = guide[80:] = 600
    cube, guide = displaced(SimpleNamespace(truth=ground), 0, 1.5), guide + noise((240, 128))
    cube += noise(cube.shape)
    _, health = sensor.run([(cube, guide)])
    assert (health[-1].shift, health[-1].faults) == (pytest.approx((0, 1.5), abs=0.2), [])


@pytest.mark.parametrize(("cube", "guide"), [(0.25, 1), (1, 1 / 3), (2, 1)])
def test_another_exposure_is_followed(sensor, cube, guide):
    sharp, health = sensor.run([(sensor.pair.hs * cube * 1.0, sensor.pair.pan * guide * 1.0)])
    assert health[2].exposure == pytest.approx(cube / guide, rel=0.05)
    assert worse(sensor, sharp / cube) < 1.03


@pytest.mark.parametrize("kind", ["noise", "other ground", "constant"])
def test_a_useless_guide_gives_interpolation_and_one_warning(sensor, kind):
    pan = sensor.pair.pan.astype("f4")
    guide = {
        "noise": pan.mean() + pan.std() * noise(pan.shape),
        "other ground": pan[::-1, ::-1],
        "constant": pan * 0,
    }[kind]
    with pytest.warns(rhopnn.RhopnnWarning, match="useless_guide from line 0") as said:
        sharp, health = sensor.run([(sensor.pair.hs, guide)])
    plain = rhopnn.sharpen(sensor.pair.hs, pan, method="exp")
    assert rmse(sharp, sensor.truth) < 1.02 * rmse(plain, sensor.truth)
    assert (len(said), all("useless_guide" in one.faults for one in health)) == (1, True)


def test_the_fallback_stays_where_the_guide_fails(sensor):
    guide = sensor.pair.pan.astype("f4")
    guide[140:] = guide.mean() + guide.std() * noise((100, 128))
    sharp, health = sensor.run([(sensor.pair.hs, guide)])
    assert (health[0].faults, health[-1].faults) == ([], ["useless_guide"])
    assert worse(sensor, sharp, np.s_[:, :90]) < 1.02


@pytest.mark.parametrize("value", [0, 4095])
def test_a_dead_band_stays_dead_and_harms_no_other(sensor, value):
    cube, others = sensor.pair.hs.copy(), np.arange(12) != 7
    cube[7, 25:] = value
    with pytest.warns(rhopnn.RhopnnWarning, match=r"dead_band .* band\(s\) 8 "):
        sharp, _ = sensor.run([(cube, sensor.pair.pan)])
    assert (sharp[7, 100:] == value).all()
    assert max(worse(sensor, sharp, others), worse(sensor, sharp, np.s_[7, :100])) < 1.03
    mixed, _ = sensor.run([(cube, sensor.pair.pan)], mixes=np.eye(12)[[7, 8]] + np.eye(12)[0])
    assert (np.isnan(mixed.data).mean((1, 2)) == [140 / 240, 0]).all()


@pytest.mark.parametrize(
    ("image", "at", "value"),
    [
        (0, np.s_[3, :, 9], 65535),
        (0, np.s_[0, :, 30:], 65535),
        (0, np.s_[11, 20, 0], -9999),
        (0, np.s_[:, 20, 5], 1e25),
        (1, np.s_[100, 50], 1e25),
    ],
)
def test_a_wild_value_harms_nothing(sensor, image, at, value):
    pair = [sensor.pair.hs.astype("f4"), sensor.pair.pan.astype("f4")]
    pair[image][at] = value
    sharp, health = sensor.run([pair])
    assert (faults(health), worse(sensor, sharp, np.s_[:]) < 1.03) == ({"wild_values"}, True)


def test_a_bright_object_is_no_wild_value(sensor):
    cube = sensor.pair.hs.copy()
    cube[:, 30, 10] *= 6
    sharp, health = sensor.run([(cube, sensor.pair.pan)])
    assert "wild_values" not in faults(health)
    assert sharp[:, 120:124, 40:44].mean() > 3 * sensor.clean[:, 120:124, 40:44].mean()


def test_a_band_of_noise_keeps_its_spikes_and_its_mean(sensor):
    cube = sensor.pair.hs.copy()
    cube[5] = 30000 + 5000 * (np.random.default_rng(0).random(cube[5].shape) < 0.3)
    sharp = sensor.run([(cube, sensor.pair.pan)])[0]
    assert abs(sharp[5].mean() - cube[5].mean()) < 0.1 * cube[5].std()


def test_a_map_of_bad_elements_mends_what_no_search_would_find(sensor):
    bad, cube = np.zeros((12, 32), bool), sensor.pair.hs.copy()
    bad[2, 4:7] = bad[9, 0] = True
    cube += 300 * bad[:, None].astype("u2")
    np.save("bad.npy", bad)
    strips = [(cube, sensor.pair.pan)]
    (left, _), (mended, health) = sensor.run(strips), sensor.run(strips, bad_elements="bad.npy")
    assert (worse(sensor, left, 2) > 1.5, worse(sensor, mended, 2) < 1.15, faults(health)) == (
        True,
        True,
        set(),
    )
    with pytest.raises(rhopnn.InputError, match=r"not the cube's \(12, 32\)"):
        sensor.run(bad_elements=bad.T)


@pytest.mark.parametrize(("gamma", "holds"), [(0.4, True), (0.02, False)])
def test_the_bound_is_held_or_the_band_is_named(sensor, gamma, holds):
    cube = sensor.pair.hs + 30 * noise((12, 60, 32))
    with rhopnn.Session(sensor.bundle, gamma=gamma) as session:
        stream = session.stream([(cube, sensor.pair.pan)], lines=60)
        (sharp,) = stream
    centres = [1.5 + 4 * np.arange(n) for n in (60, 32)]
    plain = rhopnn.sharpen(cube, sensor.pair.pan, method="exp", register="off")
    ours, unit = (
        np.array(
            [
                abs(simulation.observe(x, *centres, 4 * 0.494) - y).mean()
                for x, y in zip(one, cube, strict=True)
            ]
        )
        for one in (sharp, plain)
    )
    np.testing.assert_allclose(stream.errors, ours / unit, atol=0.04)
    assert (stream.errors.max() <= gamma, stream.health.faults) == (
        holds,
        [] if holds else ["spectral_bound"],
    )


def test_a_paper_bundle_warns_of_other_units(pair):
    brief = {"first_band_epochs": 0, "base_steps": 1, "eta": 0, "patch_size": 48, "batch_size": 1}
    bundle = rhopnn.tune(pair.hs, pair.pan, preset="paper", config=brief, bands=[2])
    with pytest.warns(rhopnn.RhopnnWarning, match="other_units .* guide is at 0.099 times"):
        [*rhopnn.Session(bundle).stream([(pair.hs, pair.pan // 10)])]
    with pytest.raises(rhopnn.InputError, match="needs its network"):
        rhopnn.Session(bundle).stream([], networks=0)
