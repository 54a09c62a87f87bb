"""A warm session and its streams, on the CPU."""

import subprocess
import sys
import tracemalloc
from itertools import islice

import numpy as np
import pytest

import rhopnn
import simulation
from samples import rmse, strips

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


@pytest.fixture(scope="module")
def swath(tmp_path_factory):
    pair, path = simulation.pair((37, 9), 4, 3), tmp_path_factory.mktemp("swath") / "b.st"
    return pair, path, rhopnn.sharpen(pair.hs, pair.pan, no_tune=True, save_bundle=path)


def test_apply_gives_the_same_on_one_back_end(bundle, scene, swath, monkeypatch):
    expected, checks = rhopnn.apply(bundle, scene, bands=[2]), []
    monkeypatch.setattr(
        "rhopnn_scenes.backends.base.Backend.self_check", lambda _: checks.append(1)
    )
    with rhopnn.Session(bundle, device="cpu") as session:
        for _ in range(2):
            assert (session.apply(scene, bands=[2]) == expected).all()
            with pytest.raises(rhopnn.InputError):
                session.apply("missing.tif")
        session.bundle = None
        assert (session.apply(swath[0].hs, swath[0].pan) == swath[2]).all()
    assert len(checks) == 1
    with pytest.raises(rhopnn.InputError, match="closed"):
        session.apply(scene)


def test_strips_of_any_height_give_the_same_lines(swath):
    pair, bundle, applied = swath
    with rhopnn.Session(bundle) as session:
        first, *others = (
            np.concatenate([*session.stream(strips(pair, heights, 3))], axis=1)
            for heights in ([1], [37], [5, 0, 19])
        )
        short = np.concatenate([*session.stream(islice(strips(pair, [2], 3), 1))], axis=1)
        assert not [*session.stream([])]
    assert all((first == other).all() for other in others)
    assert (first.dtype, first.shape, short.shape) == (applied.dtype, applied.shape, (4, 6, 27))
    assert rmse(first, pair.truth) < 1.03 * rmse(applied, pair.truth)


def test_the_delay_is_as_stated(swath):
    pair, taken, out, waits = swath[0], [], 0, []
    stream = rhopnn.Session(swath[1]).stream(
        (taken.append(1) or strip for strip in strips(pair, [1], 3)), lines=4
    )
    for lines in stream:
        waits.append(len(taken) - 1 - out)
        out += lines.shape[1] // 3
        assert stream.errors.shape == (4,)
    assert max(waits) == stream.delay == 15


def test_a_wrong_strip_is_refused_and_the_stream_goes_on(swath):
    good = [*strips(swath[0], [10], 3)]
    cube, guide = good[1]
    wrong = {
        "width of 8": (cube[..., 1:], guide),
        "width of 26": (cube, guide[:, 1:]),
        "takes 4 band": (cube[1:], guide),
        "type float32": (cube.astype("f4"), guide),
        "type list": (cube, guide.tolist()),
        "need 30": (cube, guide[1:]),
        "a pair": cube,
    }
    with rhopnn.Session(swath[1]) as session:
        expected = np.concatenate([*session.stream(good)], axis=1)
        stream = session.stream([good[0], *wrong.values(), *good[1:]])
        for cause in wrong:
            with pytest.raises(rhopnn.InputError, match=cause):
                next(stream)
        assert (np.concatenate([*stream], axis=1) == expected).all()


def test_masked_lines_stay_masked(swath):
    pair = swath[0]
    cube = np.ma.MaskedArray(pair.hs, False)
    cube[:, 20] = np.ma.masked
    sharp = np.ma.concatenate([*rhopnn.Session(swath[1]).stream([(cube, pair.pan)])], axis=1)
    assert (sharp.mask == cube.mask.repeat(3, 1).repeat(3, 2)).all()


def test_a_stream_takes_the_sessions_nodata_and_type(swath):
    pair, cube = swath[0], swath[0].hs.copy()
    cube[:, 3, 4] = 7
    session = rhopnn.Session(swath[1], src_nodata=7, dtype="float32")
    sharp = np.ma.concatenate([*session.stream([(cube, pair.pan)])], axis=1)
    assert (sharp.dtype, sharp.mask.sum(), sharp.mask[:, 9:12, 12:15].all()) == ("f4", 36, True)


def test_a_large_scene_is_fitted_on_a_window(swath, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.fusion.freezing._SIDE", 14)
    pair = swath[0]
    rhopnn.sharpen(pair.hs, pair.pan, no_tune=True, save_bundle="window.st")
    sharp = np.concatenate([*rhopnn.Session("window.st").stream([(pair.hs, pair.pan)])], axis=1)
    assert rmse(sharp, pair.truth) < 1.06 * rmse(swath[2], pair.truth)


def test_memory_does_not_grow(swath):
    strip, held = next(strips(swath[0], [16], 3)), []
    stream = rhopnn.Session(swath[1]).stream(iter(lambda: [*strip], None))
    tracemalloc.start()
    for _ in islice(stream, 100):
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[19] < 20 * strip[1].nbytes  # a quarter of one for each tile


def test_a_bundle_tuned_band_by_band_streams_its_bands_in_turn(band_bundle, scene, pair):
    applied = rhopnn.apply(band_bundle, scene, bands=[1, 3])
    stream = rhopnn.Session(band_bundle).stream(strips(pair, [5]), bands=[1, 3], lines=7)
    assert rmse(np.concatenate([*stream], axis=1), applied) < 0.3 * rmse(applied, pair.truth[::2])


def test_a_stream_needs_a_bundle_and_no_torch(swath):
    with pytest.raises(rhopnn.InputError, match="--save-bundle"):
        rhopnn.Session().stream([])
    program = """
import sys, numpy, rhopnn
with rhopnn.Session(sys.argv[1]) as session:
    (lines,) = session.stream([(numpy.full((4, 2, 5), 900), numpy.full((6, 15), 700))])
assert (lines == 900).all() and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program, swath[1]], check=True)
