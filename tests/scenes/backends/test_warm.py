"""Sessions and streams on a GPU."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rhopnn
import simulation
from rhopnn_scenes.backends.tensorrt import Refits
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
    assert (machine["cuLaunchKernel"], machine["used"], len(machine.engines)) == (0, 0, 0)


def test_a_tile_comes_down_while_the_next_is_in_the_engine(machine, bundle, pair):
    with rhopnn.Session(bundle, backend="tensorrt") as session:
        stream = session.stream(strips(pair, [1]), lines=2)
        next(stream)
        assert (machine.queued, stream.delay) == (1, 15)


def test_a_refit_that_does_not_take_is_noticed(machine, bundle, pair, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.backends.tensorrt.Refits.inject", inject_noise)
    with pytest.raises(rhopnn.InputError, match="failed its self-check"):
        streamed(rhopnn.Session(bundle, backend="tensorrt"), pair)


def inject_noise(refits, weights, inject=Refits.inject):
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
