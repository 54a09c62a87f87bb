import subprocess
from functools import partial

import numpy as np
import onnx
import onnxruntime
import pytest

import rhopnn
from rhopnn.diagnostics.latency import STREAMS
from rhopnn.runs.backends import open_backend
from rhopnn_runtime import native
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.method.network import WEIGHT_SHAPES
from rhopnn_scenes.backends.fft import FftBackend
from rhopnn_scenes.backends.reference import random_weights, reference_forward
from rhopnn_scenes.bundles.bundle import read_bundle
from samples import RHOPNN, read, rmse


@pytest.mark.parametrize("backend", ["fft", "onnxruntime", "torch"])
def test_tiled_output_matches_untiled(scene, bundle, backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    apply = partial(rhopnn.apply, bundle, scene, dtype="float32", device="cpu")
    tiled = apply(backend=backend, precision="fp32", tile_size=37)
    np.testing.assert_allclose(tiled, apply(), atol=0.02)


def test_bfloat16_moves_the_error_by_less_than_half_a_percent(scene, bundle, pair):
    exact, narrow = (
        rhopnn.apply(bundle, scene, backend="torch", precision=p) for p in ("fp32", "bf16")
    )
    assert not np.array_equal(exact, narrow)
    assert rmse(narrow, pair.truth) == pytest.approx(rmse(exact, pair.truth), rel=0.005)


def test_a_backend_that_keeps_old_weights_fails_by_name_and_is_passed_over_by_auto(monkeypatch):
    load = FftBackend.load
    monkeypatch.setattr(FftBackend, "load", lambda self, _: load(self, random_weights(1)))
    with pytest.raises(rhopnn.InputError, match="failed its self-check"):
        open_backend("fft", "cpu", "auto")
    with pytest.warns(rhopnn.RhopnnWarning, match="self-check"):
        assert open_backend("auto", "cpu", "auto").name == "onnxruntime"


def test_everything_works_without_the_compiled_kernels(scene, bundle, monkeypatch):
    def missing(build=None):
        raise UnavailableError("not compiled")

    usual = rhopnn.apply(bundle, scene, output="a.tif", device="cpu")
    monkeypatch.setattr(native, "library", missing)
    monkeypatch.setattr(native, "is_built", lambda: False)
    plain = rhopnn.apply(bundle, scene, output="b.tif", device="cpu")
    assert (usual.backend, plain.backend) == ("fft", "onnxruntime")
    assert plain.bands[2].spatial_loss == pytest.approx(usual.bands[2].spatial_loss, abs=1e-4)
    assert rhopnn.tune(scene, bands=[1], config={"first_band_steps": 1}).bands[0].tuned


@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_the_graph_keeps_six_distinct_named_tensors(cli, precision):
    assert cli("export", "onnx", "-o", "net.onnx", "--precision", precision).code == 0
    model = onnx.load("net.onnx")
    onnx.checker.check_model(model, full_check=True)
    tensors = {item.name: onnx.numpy_helper.to_array(item) for item in model.graph.initializer}
    assert {name: value.shape for name, value in tensors.items()} == WEIGHT_SHAPES
    assert all(value.any() and value.dtype == precision for value in tensors.values())
    assert sum(value.size for value in tensors.values()) == 80_849


def test_an_exported_band_computes_that_bands_correction(cli, bundle):
    assert cli("export", "onnx", "-o", "net.onnx", "--bundle", bundle, "--band", 2).code == 0
    inputs = np.random.default_rng(0).standard_normal((1, 2, 20, 25), np.float32)
    (output,) = onnxruntime.InferenceSession("net.onnx").run(["correction"], {"inputs": inputs})
    expected = reference_forward(read_bundle(bundle).weights(1), inputs[0])
    np.testing.assert_allclose(output[0, 0], expected, atol=1e-5)
    cli("export", "onnx", "-o", "x.onnx", "--bundle", bundle, "--band", 4).refused(
        "holds bands 1-3"
    )
    cli("export", "onnx", "-o", "x.onnx", "--band", 1).refused("go together")


def test_doctor_and_bench_report_what_ran(cli):
    checks = {
        (c["name"], c["device"], c["precision"]): c for c in cli("doctor", "--json").json["checks"]
    }
    assert checks["fft", "cpu", "float32"]["status"] == "ok"
    assert checks["kernels", "cuda", "float32"]["detail"]
    arguments = (
        "bench",
        "--device",
        "cpu",
        "--precision",
        "fp32",
        "--tile-size",
        32,
        "--seconds",
        0.01,
    )
    found = cli(*arguments, "--json").json
    rows = found["backends"]
    assert [row["backend"] for row in rows] == ["fft", "onnxruntime", "torch"]
    for row in rows:
        assert 0 < row["p50_ms"] <= row["p95_ms"] <= row["p99_ms"]
        assert row["projected_network_seconds"] > 8 * 53 / row["megapixel_bands_per_second"] - 0.1
        assert row["projected_prisma_seconds"] > row["projected_network_seconds"]
        assert row["samples"] == len(row["latency"]["tile"]["samples_ms"]) >= 100
        assert {"engine_load", "refit", "copy", "compute"} <= set(row["latency"])
    assert set(found["latency"]) == {"chip", "cold_start", "tuning_step", *STREAMS}
    assert all(case["samples_ms"][0] > 0 for case in found["latency"].values())
    assert found["latency"]["cold_start"]["p99_ms"] is None
    assert found["machine"]["versions"]["rhopnn"] == rhopnn.__version__
    printed = cli(*arguments, "--backend", "fft").out
    assert "PRISMA makes 230" in printed
    assert "project" not in printed


def test_doctor_fails_for_a_gpu_that_is_not_there():
    assert subprocess.run([*RHOPNN, "doctor", "--device", "cuda:7"]).returncode == 1


def test_a_band_is_the_same_alone_as_after_bands_with_other_gaps(bundle, pair):
    hs = np.ma.MaskedArray(pair.hs, False)
    hs[1, :, :6], hs[2, 6:] = np.ma.masked, np.ma.masked
    apply = partial(
        rhopnn.apply,
        bundle,
        hs,
        pair.pan,
        gamma=0.05,
        backend="fft",
        tile_size=16,
        register="off",
        mtf_gain=0.3,
    )
    together = apply(output="all.tif")
    assert together.bands[2].e_network > 0.05
    for band in (2, 3):
        assert apply(output=f"{band}.tif", bands=[band]).bands == [together.bands[band - 1]]
        assert np.array_equal(read(f"{band}.tif")[0], read("all.tif")[band - 1])


def test_the_cpu_session_never_falls_back(monkeypatch, capfd):
    """ONNX Runtime would print "EP Error" among the results, and try again."""
    create, calls = onnxruntime.InferenceSession._create_inference_session, []

    def failing_once(*arguments):
        calls.append(1)
        if len(calls) == 1:
            raise RuntimeError("the provider failed")
        create(*arguments)

    monkeypatch.setattr(onnxruntime.InferenceSession, "_create_inference_session", failing_once)
    with pytest.raises(RuntimeError, match="the provider failed"):
        open_backend("onnxruntime", "cpu", "auto")
    assert capfd.readouterr().out == ""


def test_an_output_records_what_really_made_it(scene, bundle):
    for backend, expected in (("auto", "fft"), ("onnxruntime", "onnxruntime")):
        rhopnn.apply(bundle, scene, output=f"{backend}.tif", backend=backend, device="cpu")
        made = rhopnn.info(f"{backend}.tif")
        assert [made[key] for key in ("backend", "device", "precision")] == [
            expected,
            "cpu",
            "float32",
        ]
