"""Sessions and streams on a GPU."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest

import rhopnn
import simulation
from rhopnn_export.stream import for_columns, stream_file, with_graphs
from rhopnn_runtime import Session
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.engines.tensorrt import TensorRtEngine, prepare_graph
from rhopnn_runtime.streaming.memory import resized
from samples import QUICK, rmse, strips

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def streamed(session, pair, **options):
    return np.concatenate([*session.stream(strips(pair, [3]), lines=5, **options)], axis=1)


@pytest.mark.parametrize("backend", ["tensorrt", "onnxruntime"])
@pytest.mark.parametrize("kind", ["bundle", "band_bundle"])
def test_a_stream_matches_the_cpu(any_gpu, request, pair, backend, kind):
    bundle = request.getfixturevalue(kind)
    expected = streamed(rhopnn.Session(bundle, device="cpu"), pair, bands=[1, 3])
    with rhopnn.Session(bundle, backend=backend, device="cuda") as session:
        found = streamed(session, pair, bands=[1, 3])
    assert rmse(found, expected) < 0.02 * rmse(expected, pair.truth[::2])


def test_a_new_bundle_is_refitted_and_a_tile_is_one_run(machine, bundle, pair):
    moved = simulation.pair(offset=(4.4, 1.2), seed=3)
    other = rhopnn.tune(moved.hs, moved.pan, config=QUICK, components=1)
    expected = streamed(rhopnn.Session(other, device="cpu"), moved)
    with rhopnn.Session(bundle, backend="tensorrt", precision="float32") as session:
        streamed(session, pair)
        session.bundle, runs = other, machine.runs
        np.testing.assert_allclose(streamed(session, moved), expected, atol=1)
    assert (machine.builds, machine.loads, machine.runs - runs) == (1, 1, 3)
    assert machine["cuLaunchKernel"] == machine.runs
    assert (machine["used"], len(machine.engines)) == (0, 0)


def test_a_tile_comes_down_while_the_next_is_in_the_engine(machine, bundle, pair):
    with rhopnn.Session(bundle, backend="tensorrt") as session:
        stream = session.stream(strips(pair, [1]), lines=2)
        next(stream)
        assert (machine.queued, stream.delay) == (1, 15)


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32", "float32", "float64"])
def test_the_kernel_stores_gaps_and_types_as_the_cpu_does_in_panels(any_gpu, dtype):
    pair = simulation.pair((6, 58), 3, 2.5)
    cube, guide = pair.hs / np.float32(20), pair.pan.astype("f4")
    rhopnn.sharpen(cube, guide, no_tune=True, save_bundle="b.st", src_nodata=77)
    cube[1, 2, 30], cube[:, 4, 3:5], cube[0, 1, 50], guide[7, 100:104] = 77, np.nan, -3, np.inf
    file = for_columns(
        stream_file(rhopnn.Bundle.load("b.st"), range(3), 4, precision="float32"), 58
    )
    file, found = with_graphs(file, resized(file.design, 4, 42)), []
    for device, by_line in (("cpu", False), ("cuda", True)):
        with Session(file, device=device, dtype=dtype) as session:
            found.append(np.ma.concatenate([*session.stream([(cube, guide)], by_line=by_line)], 1))
    assert (found[0].mask == found[1].mask).all()
    assert found[0].mask.any()
    np.testing.assert_allclose(found[1].data, found[0].data, atol=0.05 if "f" in dtype else 1)


def test_only_finished_integers_come_down_and_the_engine_is_ready_before(machine, bundle, pair):
    rhopnn.export_stream(bundle, "s.stream", columns=18, lines=14)
    with Session("s.stream", backend="tensorrt") as session:
        assert (machine.builds, machine.loads) == (1, 1)
        before = machine["bytes down"]
        (lines,) = session.stream([(pair.hs, pair.pan)], copy=False)
        assert lines.nbytes < machine["bytes down"] - before < 1.01 * lines.nbytes
        del lines
        session.load("s.stream")
    with Session("s.stream", backend="tensorrt"):
        assert (machine.builds, machine.loads) == (1, 2)


def test_the_self_check_takes_the_lowest_float_for_nodata(machine, bundle, pair):
    with rhopnn.Session(bundle, backend="tensorrt", src_nodata=-3.4e38) as session:
        assert streamed(session, pair).shape == pair.truth.shape


def test_a_constant_that_was_folded_into_a_weight_is_missed_in_a_refit(machine):
    """That is TensorRT's rule under plain REFIT, which the `trtexec` recipe uses."""
    model = onnx.parser.parse_model("""<ir_version: 8, opset_import: ["" : 17]>
        g (float[1] x) => (float[1] y) <float[1] w = {2}, float[1] constant0 = {1}>
        { folded = Sub(constant0, w)  y = Mul(x, folded) }""")
    gpu = Gpu(0)
    with gpu.current():
        engine = TensorRtEngine(gpu)
        build, flags = (
            prepare_graph(engine.trt, model.SerializeToString(), ["w"]),
            engine.trt.BuilderFlag,
        )
        build.config.clear_flag(flags.REFIT_INDIVIDUAL)
        build.config.set_flag(flags.REFIT)
        engine.open(build.plan())
        engine.start({"w": ((1,), "float32")})
        with pytest.raises(rhopnn.RhopnnError, match=r"for lack of .*constant0"):
            engine.load({"w": np.ones(1)})
        engine.close()


def test_a_refit_that_does_not_take_is_noticed(machine, bundle, pair, monkeypatch):
    monkeypatch.setattr(TensorRtEngine, "load", inject_noise)
    with pytest.raises(rhopnn.InputError, match="failed its self-check"):
        streamed(rhopnn.Session(bundle, backend="tensorrt"), pair)


def inject_noise(refits, weights, inject=TensorRtEngine.load):
    inject(refits, {name: value * 0.9 for name, value in weights.items()})


def test_chips_share_one_load_and_one_self_check_on_any_thread(machine, bundle, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.backends.gpu.TILE_SIZES", {256: 0, 32: 0})
    checks, chip = [], simulation.pair((4, 5))
    monkeypatch.setattr("rhopnn_scenes.backends.gpu.check_kernels", checks.append)
    with rhopnn.Session(bundle, backend="tensorrt") as session:
        first, used = session.apply(chip.hs, chip.pan), []
        for _ in range(3):
            with ThreadPoolExecutor(1) as thread:
                assert (thread.submit(session.apply, chip.hs, chip.pan).result() == first).all()
            used.append(machine["used"])
        (engine,) = machine.engines
        assert engine.get_tensor_shape("correction")[-1] == 32
    assert (machine.loads, len(checks), used[0]) == (1, 1, used[-1])


def test_bench_times_a_given_engine(machine, cli, monkeypatch):
    monkeypatch.setattr("rhopnn.diagnostics.bench._CORRELATION_SHAPE", (1, 16, 16))
    assert cli("export", "engine", "-o", "net.plan", "--tile-size", 16).code == 0
    found = cli("bench", "--engine", "net.plan", "--seconds", 1e-3, "--json").json
    ((row,), stream) = found["backends"], found["latency"]["stream"]
    assert (row["tile_size"], row["build_seconds"], stream["backend"]) == (16, None, "tensorrt")
    assert min(stream["copy"]["p50_ms"], row["latency"]["copy"]["p50_ms"]) > 0
    assert found["machine"]["versions"]["tensorrt"] == "10.3.0"


def test_onnx_runtimes_own_reason_reaches_the_message(machine, bundle, scene):
    machine.faults.add("no cudnn")
    with pytest.raises(rhopnn.InputError, match=r"libcublasLt\.so\.12: no such file\)"):
        rhopnn.apply(bundle, scene, backend="onnxruntime", device="cuda")
