"""A stream takes lines as a sensor gives them, and ends honestly."""

import subprocess
import sys
import threading
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rhopnn
import rhopnn_runtime
from samples import strips

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def joined(stream):
    return np.ma.concatenate([*stream], axis=1)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.1, 0.4]), st.sampled_from([1, 8, 1000]))
def test_any_heights_order_and_losses_give_the_pixels_of_one_strip(sensor, seed, loss, lateness):
    random, pieces = np.random.default_rng(seed), []
    whole = [np.ma.MaskedArray(x, False) for x in (sensor.pair.hs, sensor.pair.pan[None])]
    for kind, (image, ratio) in enumerate(zip(whole, (1, 4), strict=True)):
        edges = np.unique([0, *random.integers(1, image.shape[1], 20), image.shape[1]])
        for top, bottom in pairwise(edges):
            if bottom < edges[-1] and random.random() < loss:
                image[:, top:bottom] = np.ma.masked
                continue
            both, numbers = [None, None], [None, None]
            both[kind], numbers[kind] = image.data[:, top:bottom], top
            pieces.append((top / ratio + lateness * random.random(), (*both, numbers)))
    with rhopnn_runtime.Session(sensor.file) as session:
        expected = joined(session.stream([whole]))
        found = joined(session.stream(strip for _, strip in sorted(pieces, key=lambda x: x[0])))
    assert (np.ma.getmaskarray(found) == expected.mask).all()
    assert (found.data == expected.data).all()
    lost = whole[0].mask.repeat(4, 1).repeat(4, 2) | whole[1].mask
    assert (expected.mask == lost).all()


def numbered(pair, lines):
    return [(pair.hs[:, n : n + 1], pair.pan[4 * n : 4 * n + 4], (n, 4 * n)) for n in lines]


def test_a_lost_line_is_given_up_after_max_lead_and_then_refused(sensor):
    taken, given = [], numbered(sensor.pair, [*range(3), *range(4, 40), 3, *range(40, 60)])
    with rhopnn_runtime.Session(sensor.file) as session:
        stream = session.stream((taken.append(1) or strip for strip in given), max_lead=25)
        with pytest.warns(rhopnn.RhopnnWarning, match="lost_lines"):
            parts = [next(stream)]
        assert (len(taken), parts[0].mask.sum()) == (28, 12 * 4 * 128)
        parts.append(next(stream))
        with pytest.raises(rhopnn.InputError, match="after its place became a gap"):
            next(stream)
        assert joined([*parts, *stream]).shape[1] == 240


def test_an_image_may_run_only_so_far_ahead_and_recovers_from_an_outage(sensor):
    cube, guide = sensor.pair.hs, sensor.pair.pan
    given = [(cube[:, :8], None, (0, None)), (cube[:, 8:11], guide[:0], (8, "any"))]
    given += [(cube[:, :1], None, (10**9, 0)), (cube[:, :1], None, (-1, 0)), given[0]]
    with rhopnn_runtime.Session(sensor.file) as session:
        stream = session.stream([*given, *numbered(sensor.pair, range(30, 60))], max_lead=10)
        for cause in ("11 HS lines ahead", "check its number", "from 0 up", "repeats a line"):
            with pytest.raises(rhopnn.InputError, match=cause):
                next(stream)
        gaps = np.ma.getmaskarray(joined(stream))
    assert (gaps[:, :120].all(), gaps[:, 120:].any()) == (True, False)


@pytest.mark.parametrize("order", [(1, 0, 2), (1, 2, 0)], ids=["BIL", "BIP"])
@pytest.mark.parametrize("dtype", ["<u2", ">u2"])
def test_views_of_one_reused_buffer_are_taken_as_they_are(sensor, order, dtype):
    buffer = np.empty(np.take((12, 3, 32), order), dtype)
    view = buffer.transpose(np.argsort(order))

    def driver():
        for top in range(0, 60, 3):
            view[...] = sensor.pair.hs[:, top : top + 3]
            yield view, None, (top, None)
        yield None, sensor.pair.pan, (None, 0)

    assert (sensor.run(driver())[0] == sensor.clean).all()


def test_arrays_are_the_callers_own_unless_copy_is_false(sensor):
    with rhopnn_runtime.Session(sensor.file) as session:
        for copy in (True, False):
            parts = [*session.stream([(sensor.pair.hs, sensor.pair.pan)], copy=copy)]
            assert np.shares_memory(parts[0], parts[1]) != copy
            assert (parts[-1] == sensor.clean[:, -40:]).all()


@pytest.mark.parametrize("kind", ["front", "runtime"])
def test_an_ended_stream_says_so(sensor, kind):
    session = (
        rhopnn.Session(sensor.bundle) if kind == "front" else rhopnn_runtime.Session(sensor.file)
    )
    first = session.stream(strips(sensor.pair, [1], 4))
    next(first)
    second = session.stream(strips(sensor.pair, [1], 4))
    with pytest.raises(rhopnn.RhopnnError, match="began another"):
        next(first)
    next(second)
    session.close()
    with pytest.raises(rhopnn.RhopnnError, match="was closed"):
        next(second)


def test_a_stream_that_was_ended_while_it_waited_leaves_the_next_alone(sensor, bundle, pair):
    waiting, arrived, raised = threading.Event(), threading.Event(), []

    def late():
        waiting.set()
        arrived.wait()
        yield pair.hs, pair.pan

    def read():
        with pytest.raises(rhopnn.RhopnnError) as error:
            next(session.stream(late()))
        raised.append(error)

    with rhopnn.Session(bundle) as session:
        (thread := threading.Thread(target=read)).start()
        waiting.wait()
        session.bundle = sensor.bundle
        stream = session.stream(strips(sensor.pair, [5], 4), lines=10)
        first = next(stream)
        arrived.set()
        thread.join()
        assert (len(raised), (joined([first, *stream]) == sensor.clean).all()) == (1, True)


@pytest.mark.parametrize("backend", ["fft", "onnxruntime"])
def test_a_forked_child_can_end(sensor, backend):
    program = """
import os, signal, sys, numpy, rhopnn_runtime
session = rhopnn_runtime.Session(sys.argv[1], backend=sys.argv[2])
strip = numpy.ones((12, 20, 32)), numpy.ones((80, 128))
[*session.stream([strip])]
if not os.fork():
    signal.alarm(30)
    sys.exit(sys.argv[2] == "fft" and len([*session.stream([strip])]) != 2)
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    subprocess.run([sys.executable, "-c", program, sensor.file, backend], check=True)
