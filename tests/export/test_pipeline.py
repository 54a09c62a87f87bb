"""The exported graph in plain ONNX Runtime, against `apply` and against the truth."""

import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import rhopnn
import simulation
from rhopnn_export.kernels import Grids
from rhopnn_export.pipeline import Pipeline
from rhopnn_export.stream import stream_file
from rhopnn_export.tracing.recording import Recording
from rhopnn_runtime.method.operations import Channels
from rhopnn_scenes.scene.sampling import Axis, Sampling
from samples import QUICK, ROOT, in_a_process, noise, read, rmse

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
RELEASED = ROOT / "tests/released"


def run(path, cube, guide):
    guide = guide.reshape(-1, *guide.shape[-2:])
    inputs = {"cube": cube[None].astype("f4"), "guide": guide[None].astype("f4")}
    sharp, errors = onnxruntime.InferenceSession(path).run(["sharp", "spectral_error"], inputs)
    return sharp[0], errors[0]


def whole(bundle, cube, guide, **options):
    path = rhopnn.export_pipeline(
        bundle, "whole.onnx", tile=cube.shape[1:], margin=0, overwrite=True, **options
    )
    return run(path, cube, guide)


def blank_graph(bundle):
    return Pipeline(stream_file(bundle, range(len(bundle.bands))), (8, 8)).graph.blank()


def untuned(cube, guide, **options):
    sharp = rhopnn.sharpen(
        cube, guide, no_tune=True, save_bundle="b.st", dtype="float32", overwrite=True, **options
    )
    return rhopnn.Bundle.load("b.st"), sharp


@pytest.mark.parametrize("kind", ["up", "down", "round_trip", "inverse"])
@pytest.mark.parametrize(("ratio", "offset"), [(6, 3), (2, -2.3), (2.5, 0.75)])
def test_each_filter_is_a_scenes(kind, ratio, offset):
    axis = Axis(ratio, offset, 40, int(40 * ratio))
    wanted = getattr(Sampling(axis, axis, 0.3), kind)
    grids = Grids((Fraction(ratio),) * 2, (offset, offset), 0.3, 2)
    image, numbers = (
        noise((wanted.rows.inputs,) * 2),
        grids.numbers("one", [kind], np.zeros((1, 2))),
    )
    recording = Recording(numbers, "float32")
    given = recording.trace.input("image", 1, 1, *image.shape)
    graph = recording.trace.graph(
        {"out": Channels(recording, grids.ratios, "one").filter(kind, given)}
    )
    session = onnxruntime.InferenceSession(graph.holding(graph.weights_from(numbers)))
    (found,) = session.run(None, {"image": image[None, None]})
    # On the HS grid a scene's matrices differ near an edge.
    inner = np.s_[:, :] if kind in ("up", "down") else np.s_[13:-13, 13:-13]
    expected = wanted(image)[inner]
    assert rmse(found[0, 0][inner], expected) < 0.01 * expected.std()


def test_the_command_writes_standard_operators_that_follow_apply(bundle, scene, pair):
    in_a_process("export", "pipeline", bundle, "-o", "p.onnx", "--tile", 14, 18, "--margin", 0)
    model = onnx.load("p.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert {node.domain for node in model.graph.node} == {""}
    about = {item.key: json.loads(item.value) for item in model.metadata_props}
    assert (about["tile"], about["margin"], about["first_centre"]) == ([14, 18], 0, [3, 3])
    applied, (sharp, _) = (
        rhopnn.apply(bundle, scene, dtype="float32"),
        run("p.onnx", pair.hs, pair.pan),
    )
    assert rmse(sharp, applied) < 0.1 * rmse(applied, pair.truth)


def test_the_error_is_that_of_the_output_and_bands_choose_it():
    pair = simulation.pair((44, 46), 8)
    bundle, _ = untuned(pair.hs, pair.pan)
    other = pair.hs + 40 * noise(pair.hs.shape)
    sharp, tile = whole(bundle, other, pair.pan)[0], np.s_[12:-12, 12:-12]
    errors = run(rhopnn.export_pipeline(bundle, "tile.onnx", tile=(20, 22)), other, pair.pan)[1]
    sensor = Sampling(Axis.nested(6, 44), Axis.nested(6, 46), bundle.mtf_gain)
    expected = [
        abs(sensor.reduce(band) - low)[tile].mean()
        / abs(sensor.reduce(sensor.expand(low)) - low)[tile].mean()
        for band, low in zip(sharp, other, strict=True)
    ]
    np.testing.assert_allclose(errors, expected, rtol=0.01)
    chosen = whole(bundle, other, pair.pan, bands="2,7-8")[0]
    np.testing.assert_allclose(chosen, sharp[[1, 6, 7]], rtol=1e-4)


@pytest.mark.parametrize(("ratio", "guide_bands"), [(3, 1), (2.5, 1), (3, 3)])
def test_a_bundle_serves_other_scenes_in_the_same_graph(ratio, guide_bands):
    pairs = [simulation.pair((30, 32), 8, ratio, seed=seed) for seed in (1, 2)]
    guides = [p.pan if guide_bands == 1 else p.truth[[0, 1, 3]] for p in pairs]
    first, _ = untuned(pairs[0].hs, guides[0], components=2)
    found, blank = whole(first, pairs[1].hs, guides[1])[0], blank_graph(first)
    second, own = untuned(pairs[1].hs, guides[1])
    assert rmse(found, pairs[1].truth) < 1.3 * rmse(own, pairs[1].truth)
    assert blank == blank_graph(second)


def test_tiles_meet_with_no_seam():
    pair = simulation.pair((40, 40), 3, 3)
    bundle, _ = untuned(pair.hs, pair.pan)
    expected = whole(bundle, pair.hs, pair.pan)[0]
    path = rhopnn.export_pipeline(bundle, "tile.onnx", tile=(6, 8))
    found = run(path, pair.hs[:, 4:34, 2:34], pair.pan[12:102, 6:102])[0]
    assert abs(found - expected[:, 48:66, 42:66]).max() < 0.02 * rmse(expected, pair.truth)


@pytest.mark.parametrize("gap", [np.nan, np.inf, -9999])
def test_a_gap_does_not_spread(gap):
    pair = simulation.pair((30, 30), 6, 3)
    cube, guide = pair.hs.astype("f4"), pair.pan.astype("f4")
    bundle, _ = untuned(cube, guide, src_nodata=-9999)
    clean, expected = whole(bundle, cube, guide)[0], np.zeros(pair.truth.shape, bool)
    cube[:, 5:9, :7], cube[2, 20, 20], guide[60:70, 15:31] = gap, gap, gap
    expected[:, 15:27, :21] = expected[2, 60:63, 60:63] = expected[:, 60:70, 15:31] = True
    sharp, errors = whole(bundle, cube, guide)
    assert (np.isnan(sharp) == expected).all()
    assert np.isfinite(errors).all()
    assert rmse(sharp[~expected], pair.truth[~expected]) < 1.1 * rmse(clean, pair.truth)


def test_float16_holds_full_16_bit_counts(bundle, pair):
    cube, guide = pair.hs.copy(), pair.pan.copy()
    exact, narrow = (whole(bundle, cube, guide, precision=p)[0] for p in ("float32", "float16"))
    assert 0 < rmse(exact, narrow) < 0.01 * rmse(exact, pair.truth)
    cube[:, 3, 3] = guide[50:53, 50:53] = 65535
    model = onnx.load("whole.onnx")
    layers = [n.output[0] for n in model.graph.node if n.input[-1].endswith(".bias")]
    model.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, layers))
    inputs = {"cube": cube[None].astype("f4"), "guide": guide[None, None].astype("f4")}
    outputs = onnxruntime.InferenceSession(model.SerializeToString()).run(None, inputs)
    assert len(outputs) == 2 + 9
    assert all(np.isfinite(output).all() for output in outputs)


@pytest.mark.parametrize(
    ("options", "share"), [({"preset": "paper"}, 0.002), ({"components": "all"}, 0.25)]
)
def test_each_bands_weights_are_injected_in_turn(scene, pair, options, share):
    steps = {"first_band_epochs": 0, "first_band_steps": 2, "base_steps": 1, "eta": 0}
    bundle = rhopnn.tune(scene, config=QUICK | steps, **options)
    applied = rhopnn.apply(bundle, scene, dtype="float32")
    rhopnn.export_pipeline(bundle, "p.onnx", tile=(14, 18), margin=0, weights="w.st")
    model, stacks = onnx.load("p.onnx"), load_file("w.st")
    for band, expected in enumerate(applied):
        for tensor in model.graph.initializer:
            if tensor.name in stacks:
                tensor.raw_data = stacks[tensor.name][band].tobytes()
        (sharp,), _ = run(model.SerializeToString(), pair.hs[band : band + 1], pair.pan)
        assert rmse(sharp, expected) < share * rmse(expected, pair.truth[band])


def test_an_older_bundle_is_refused_only_if_it_lacks_what_is_needed(cli):
    old = RELEASED / "611a2f9/pan.safetensors"
    cli("export", "pipeline", old, "-o", "p.onnx").refused(f"rhopnn tune SCENE --init {old}")
    cube, guide = read(RELEASED / "hs.tif"), read(RELEASED / "pan.tif")
    with pytest.warns(rhopnn.RhopnnWarning, match="does not record the phase"):
        rhopnn.export_pipeline(
            RELEASED / "paper.safetensors", "p.onnx", tile=cube.shape[1:], margin=0, bands=[2]
        )
    found, far = run("p.onnx", cube[1:2], guide)[0][0], np.s_[:, -10:]  # from the cube's gap
    np.testing.assert_allclose(found[far], read(RELEASED / "paper.tif")[1][far], rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("--tile", 0, 5), "at least one pixel"),
        (("--margin", -1), "cannot be negative"),
        (("--tile", 9000, 9000), "more values than TensorRT"),
        (("--bands", 4), "holds bands 1-3"),
        (("--bands", "1,9000"), "holds bands 1-3"),
    ],
)
def test_bad_sizes_are_refused(cli, bundle, arguments, cause):
    cli("export", "pipeline", bundle, "-o", "p.onnx", *arguments).refused(cause)
    assert not Path("p.onnx").exists()


def test_damaged_fitted_numbers_are_refused(bundle):
    with safe_open(bundle, "np") as file:
        metadata, tensors = file.metadata(), load_file(bundle)
    tensors["fitted.bands.mixing"] *= 2
    save_file(tensors, "damaged.st", metadata)
    with pytest.raises(rhopnn.InputError, match="fitted numbers fail their checksum"):
        rhopnn.Bundle.load("damaged.st")


def test_the_example_sharpens_a_real_pair_without_rhopnn(real_data):
    cube, guide = (real_data / f"neon/OSBS_9_{name}.tif" for name in ("cube", "photo"))
    applied = untuned(cube, guide)[1]
    in_a_process("export", "pipeline", "b.st", "-o", "p.onnx", "--tile", 10, 12, "--bands", "11-90")
    np.save("cube.npy", read(cube))
    np.save("guide.npy", read(guide))
    without = "import runpy, sys; sys.modules.update(dict.fromkeys(sys.argv.pop(1).split()));"
    program = without + "runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    banned, files = (
        "rhopnn rhopnn_runtime onnx scipy torch",
        ("p.onnx", "cube.npy", "guide.npy", "o.npy"),
    )
    command = [sys.executable, "-c", program, banned, ROOT / "examples/onnx_only.py", *files]
    subprocess.run(command, check=True)
    sharp, applied = np.load("o.npy"), np.asarray(applied[10:90])
    plain = read(cube)[10:90].repeat(10, 1).repeat(10, 2)
    assert rmse(sharp, applied) < 0.5 * rmse(plain, applied)


def test_a_band_with_no_negative_value_gets_none():
    pair = simulation.pair((20, 20), 3, 3)
    cube = (pair.hs - np.percentile(pair.hs, 30, (1, 2), keepdims=True)).clip(0).astype("f4")
    bundle, _ = untuned(cube, pair.pan, src_nodata="none")
    assert whole(bundle, cube, pair.pan)[0].min() == 0
    cube[1, 5, 5] = -500  # where the sensor itself goes below, the floor gives way
    sharp = whole(bundle, cube, pair.pan)[0]
    assert (sharp[1, 15:18, 15:18].min() < 0, np.count_nonzero(sharp < 0) <= 9) == (True, True)


@pytest.mark.parametrize("spoil", [lambda x: x * np.nan, lambda x: x[:-1], lambda x: x[:, None]])
def test_unsound_fitted_numbers_are_refused(cli, bundle, spoil):
    sound = rhopnn.Bundle.load(bundle)
    tensors = sound.fitted.tensors | {"bands.mixing": spoil(sound.fitted.tensors["bands.mixing"])}
    replace(sound, fitted=replace(sound.fitted, tensors=tensors)).save("b.st")
    cli("export", "pipeline", "b.st", "-o", "p.onnx").refused("b.st: its numbers are unsound")


def test_no_node_computes_with_weights_alone():
    recording = Recording({"a.b": np.ones(2)}, "float32")
    with pytest.raises(ValueError, match="fail to refit"):
        1 - recording.number("a.b", slice(None))


def test_the_health_outputs_close_the_loop(bundle):
    moved = simulation.pair((24, 24), offset=(4.5, 2))
    rhopnn.export_pipeline(bundle, "p.onnx", tile=(24, 24), margin=0, health=True)
    session, steering, errors = onnxruntime.InferenceSession("p.onnx"), ([[0, 0]], [[1]]), []
    images = moved.hs[None] / 2, moved.pan[None, None]
    for _ in range(3):
        names, given = ("cube", "guide", "shift", "exposure"), (*images, *steering)
        sharp, _, fit, *steering = session.run(
            None, dict(zip(names, map(np.float32, given), strict=True))
        )
        errors.append(rmse(2 * sharp[0], moved.truth))
    assert [*steering[0][0], *steering[1][0], *fit[0]] == pytest.approx([1.5, -1, 0.5, 1], abs=0.08)
    assert errors[-1] < 0.7 * errors[0]


def test_the_reference_is_what_the_graph_gives_and_info_describes_it(bundle):
    in_a_process(
        "export",
        "pipeline",
        bundle,
        "-o",
        "p.onnx",
        "--tile",
        4,
        5,
        "--reference",
        "r",
        "--networks",
        1,
    )
    shapes, about = json.loads(Path("r/shapes.json").read_text()), in_a_process("info", "p.onnx")
    stored = {n: np.fromfile(f"r/{n}.f32", "<f4").reshape(shape)[0] for n, shape in shapes.items()}
    np.testing.assert_allclose(
        run("p.onnx", stored["cube"], stored["guide"])[0], stored["sharp"], rtol=1e-4
    )
    assert stored["sharp"].std((1, 2)).min() > 10
    assert (about["kind"], about["networks"], about["inputs"] | about["outputs"]) == (
        "graph",
        1,
        shapes,
    )


def test_the_example_says_why_it_cannot_take_a_graph_of_one_band(band_bundle, pair):
    rhopnn.export_pipeline(band_bundle, "p.onnx", tile=(4, 4))
    np.save("cube.npy", pair.hs)
    command = sys.executable, ROOT / "examples/onnx_only.py", "p.onnx", "cube.npy", "cube.npy", "o"
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "tuned band by band" in done.stderr) == (1, True)
