"""Stream files, and what a stream can be asked to give."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import rhopnn
import rhopnn_runtime
import simulation
from rhopnn_runtime.files.stream_file import read_stream_file
from rhopnn_runtime.system import usable_threads
from samples import QUICK, grid, in_a_process, rmse, strips, without_weights, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
NDVI_TERMS = np.array([[0] * 4 + [-1] + [0] * 6 + [1], [0] * 4 + [1] + [0] * 6 + [1]])


def joined(stream):
    return np.ma.concatenate([*stream], axis=1)


def whole(bundle, cube, guide, **options):
    return joined(rhopnn.Session(bundle, **options).stream([(cube, guide)]))


def test_the_command_writes_a_file_that_needs_nothing_else(sensor):
    in_a_process(
        "export", "stream", sensor.bundle, "-o", "s.stream", "--columns", 32, "--lines", 10
    )
    about = in_a_process("info", "s.stream")
    assert [about[key] for key in ("kind", "columns", "lines", "count", "networks")] == [
        "stream",
        32,
        10,
        12,
        3,
    ]
    np.savez("pair.npz", sensor.pair.hs, sensor.pair.pan)
    program = """
import sys
for name in "rhopnn rhopnn_scenes rhopnn_export scipy onnx onnxruntime".split():
    sys.modules[name] = None
import numpy, rhopnn_runtime
with rhopnn_runtime.Session("s.stream") as session:
    strips = [[*numpy.load("pair.npz").values()]]
    numpy.save("sharp", numpy.concatenate([*session.stream(strips)], 1))
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert (np.load("sharp.npy") == sensor.clean).all()


def test_new_weights_are_taken_in_the_middle_of_a_stream(sensor):
    rhopnn.export_stream(without_weights(sensor.bundle), "new.stream", columns=32, lines=10)
    silent = sensor.run(networks=0)[0]
    for backend in ("fft", "onnxruntime"):
        with rhopnn_runtime.Session(sensor.file, backend=backend) as session:
            stream = session.stream(strips(sensor.pair, [2], 4))
            first = next(stream)
            session.load("new.stream")
            np.testing.assert_allclose(joined(stream), silent[:, 40:], atol=1)
        np.testing.assert_allclose(first, sensor.clean[:, :40], atol=1)
    assert abs(silent.astype(int) - sensor.clean).max() > 10


def spoiled(sensor, how):
    data, file = Path(sensor.file).read_bytes(), read_stream_file(sensor.file)
    numbers = dict(file.passes[0])
    if how == "newer":
        with safe_open(sensor.file, "np") as opened:
            save_file(load_file(sensor.file), "bad", opened.metadata() | {"format_version": "2"})
        return
    if how == "wider":
        rhopnn.export_stream(sensor.bundle, "bad", columns=40, lines=10)
        return
    if how in ("nan", "short"):
        numbers["bands.mixing"] = (
            numbers["bands.mixing"] * np.nan if how == "nan" else numbers["bands.mixing"][:, 1:]
        )
        data = replace(file, passes=[numbers]).as_bytes()
    flipped = data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]
    Path("bad").write_bytes(
        {
            "cut": data[:-100],
            "flipped": flipped,
            "bundle": sensor.bundle.read_bytes(),
            "empty": b"",
        }.get(how, data)
    )


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ("cut", "truncated or damaged"),
        ("flipped", "fails its checksum"),
        ("empty", "is not a stream file"),
        ("bundle", "rhopnn export stream"),
        ("newer", "newer than this runtime"),
        ("nan", "bands.mixing is not finite"),
        ("short", "unsound"),
        ("wider", "in its columns or lines"),
    ],
)
def test_a_bad_file_is_refused_and_the_weights_stay(sensor, how, cause):
    spoiled(sensor, how)
    with rhopnn_runtime.Session(sensor.file) as session:
        with pytest.raises(rhopnn.InputError, match=f"^bad: .*{cause}"):
            session.load("bad")
        assert (joined(session.stream([(sensor.pair.hs, sensor.pair.pan)])) == sensor.clean).all()


def test_mixes_are_the_mixed_bands(sensor):
    expected = np.tensordot(NDVI_TERMS, sensor.run(session={"dtype": "float32"})[0].data, 1)
    found = sensor.run(mixes=NDVI_TERMS)[0]
    assert (found.dtype, rmse(found, expected) < 0.01 * expected.std()) == ("f4", True)


def test_bands_with_their_own_weights_are_mixed_once_they_are_sharp(band_bundle, pair):
    cube, mixes = pair.hs.astype("f4"), [[1, 0, -2], [0, 0, 1]]
    cube[0, 3, 4] = np.nan
    found = joined(rhopnn.Session(band_bundle).stream([(cube, pair.pan)], mixes=mixes)).data
    first, _, last = whole(band_bundle, cube, pair.pan).data
    np.testing.assert_allclose(found, [first - 2 * last, last], atol=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1,0\n",
        "\ufeff0.5, -1, 0,\r\n\r\n",
        "# NDVI\n0.5 -1 0",
        "0,5;-1;0\n",
        "0,5\t-1\t0",
        '"0.5","−1","0"',
    ],
)
def test_a_file_of_mixes_is_read_as_people_save_it(bundle, text):
    Path("mixes.csv").write_bytes(text.encode())
    file = read_stream_file(rhopnn.export_stream(bundle, "s", columns=6, mixes="mixes.csv"))
    assert file.passes[0]["bands.mixes"].tolist() == [[0.5, -1, 0]]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("1 2", (), "has 2 columns"),
        ("1 2 3\n1 2", (), "one length"),
        ("red green blue\n1 2 3", (), "is not rows of numbers"),
        ("0,5 1 2", (), "decimal"),
        ("1 2 nan", (), "finite"),
        ("1 2 3\n0 0 0", (), "row 2 has only zeros"),
        ("1 2 3", ("--bands", 1), "in place of bands"),
        ("1 2 3", ("--networks", -1), "from 0 up"),
        ("1 2 3", ("--lines", 0), "from 1 up"),
        ("1 2 3", ("--max-memory", "101M"), "more than max_memory"),
    ],
)
def test_bad_options_are_refused(cli, bundle, text, flags, cause):
    Path("m.txt").write_text(text)
    cli("export", "stream", bundle, "-o", "s", "--columns", 9, "--mixes", "m.txt", *flags).refused(
        cause
    )


def test_networks_are_counted_in_streams_and_files(sensor):
    pair = sensor.pair
    streamed = [sensor.run(networks=count)[0] for count in range(3)]
    applied = [rhopnn.apply(sensor.bundle, pair.hs, pair.pan, networks=count) for count in range(3)]
    distances = [[rmse(one, other) for other in applied] for one in streamed]
    assert np.argmin(distances, axis=1).tolist() == [0, 1, 2]
    assert (applied[0] == rhopnn.sharpen(pair.hs, pair.pan, method="local-gain")).all()


def test_a_sessions_options_work_in_a_stream_or_get_a_warning():
    pair = simulation.pair(bands=4)
    hs = write_tif("hs.tif", pair.hs, grid(30), pair.wavelengths)
    rhopnn.sharpen(hs, write_tif("pan.tif", pair.pan, grid(5)), no_tune=True, save_bundle="b")
    assert len(whole("b", pair.hs, pair.pan, wavelengths="400-700")) == 2
    with pytest.warns(rhopnn.RhopnnWarning, match="bounds, mtf_gain: has no effect"):
        whole("b", pair.hs, pair.pan, bounds=(0, 0, 9, 9), mtf_gain=0.2, overwrite=False)


@pytest.mark.parametrize("backend", ["fft", "onnxruntime"])
def test_a_wide_swath_is_cut_across_track_without_a_seam(sensor, backend):
    cube, guide = (
        np.tile(x, 6)[..., : 18 * n, :] for x, n in ((sensor.pair.hs, 1), (sensor.pair.pan, 4))
    )
    cube = np.ma.MaskedArray(cube, False)
    cube[2, 5, 100] = np.ma.masked
    rhopnn.export_stream(
        sensor.bundle, "cut.stream", columns=192, max_memory=(215 + 25 * usable_threads()) * 10**6
    )
    assert rhopnn.info("cut.stream")["engine_columns"] < 110
    found = joined(rhopnn_runtime.Session("cut.stream", backend=backend).stream([(cube, guide)]))
    expected = whole(sensor.bundle, cube, guide)
    assert (found.mask == expected.mask).all()
    assert abs(found.astype(int) - expected).max() <= 2


def test_too_little_memory_is_refused_at_the_first_strip(sensor):
    with pytest.raises(rhopnn.InputError, match="more than max_memory leaves"):
        sensor.run(session={"max_memory": "50M"})


def test_the_files_nodata_and_phase_reach_the_stream():
    pair = simulation.pair((24, 30), 3, 3)
    cube, guide = pair.hs.astype("i2"), pair.pan.copy()
    cube[:, 4:6, 20:23], guide[40:44, 50:55] = -9999, 0
    files = (
        write_tif("hs.tif", cube, grid(15), nodata=-9999),
        write_tif("pan.tif", guide, grid(5), nodata=0),
    )
    bounds = 500_020, 3_999_640, 500_450, 4_000_000  # four guide pixels in
    rhopnn.sharpen(*files, no_tune=True, save_bundle="b", bounds=bounds)
    assert rhopnn.Bundle.load("b").fitted.layout.phases == pytest.approx((1, 1))
    for options in ({}, {"src_nodata": -9999}):
        assert whole("b", cube, guide, **options).mask.sum() == 3 * (6 * 9 + 20)


def test_a_bundle_of_repeated_pixels_is_refused():
    pair = simulation.pair((16, 16))
    rhopnn.sharpen(pair.hs.repeat(2, 1).repeat(2, 2), pair.pan, no_tune=True, save_bundle="b")
    with pytest.raises(rhopnn.InputError, match="pixels repeat"):
        rhopnn.export_stream("b", "s", columns=32)


def test_a_session_outlives_its_bundles_file(scene):
    rhopnn.tune(scene, output="b", config=QUICK)
    with rhopnn.Session("b") as session:
        before = session.apply(scene)
        Path("b").write_text("the next upload")
        assert (session.apply(scene) == before).all()


def test_each_spectrometer_keeps_its_shift():
    bands = np.linspace(450, 2300, 24).round()
    pair, moved = (simulation.pair((40, 40), bands, 4, offset=x) for x in (None, (3, 0.6)))
    cube, errors = np.concatenate([pair.hs[:14], moved.hs[14:]]), []
    applied = rhopnn.sharpen(cube, pair.pan, no_tune=True, save_bundle="b")
    for sharp in (applied, whole("b", cube, pair.pan)):
        errors.append([rmse(sharp[x], pair.truth[x]) for x in (np.s_[:14], np.s_[14:])])
    np.testing.assert_allclose(*errors, rtol=0.1)
