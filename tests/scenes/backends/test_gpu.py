"""The product's TensorRT, pycuda and CUDA-provider code, on the stand-in and under `-m gpu`."""

import sys
from pathlib import Path

import numpy as np
import pytest
from rasterio import Affine

import rhopnn
import simulation
from doubles import trt
from rhopnn.runs.backends import open_backend
from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_runtime.image.encoding import Encoding
from rhopnn_scenes.backends.gpu import resident_bytes
from rhopnn_scenes.backends.reference import random_weights
from rhopnn_scenes.fusion.arrays.host import HostArrays
from rhopnn_scenes.fusion.arrays.operations import Rendering
from rhopnn_scenes.gpu.arrays import DeviceArrays
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.scene.sampling import Axis, Sampling
from samples import ROOT, files_here, grid, read, rmse, write_tif


def start_and_stop(precision="float32"):
    open_backend("tensorrt", "auto", precision).close()


def assert_matches_cpu(bundle, hs, pan=None, tolerance=1, **options):
    shared = {"overwrite": True, "gamma": options.pop("gamma", None)}
    cpu = rhopnn.apply(bundle, hs, pan, output="cpu.tif", device="cpu", **shared)
    gpu = rhopnn.apply(bundle, hs, pan, output="gpu.tif", device="cuda", **shared, **options)
    np.testing.assert_allclose(read("gpu.tif").astype(float), read("cpu.tif"), atol=tolerance)
    for ours, theirs in zip(gpu.bands, cpu.bands, strict=True):
        assert ours.flag == theirs.flag
        assert (ours.e, ours.spatial_loss) == pytest.approx(
            (theirs.e, theirs.spatial_loss), abs=3e-3
        )
    return gpu


@pytest.mark.parametrize("backend", ["tensorrt", "onnxruntime"])
@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1), ("float16", 2)])
def test_gpu_backends_match_the_cpu(any_gpu, scene, bundle, pair, backend, precision, tolerance):
    result = assert_matches_cpu(
        bundle, scene, tolerance=tolerance, backend=backend, precision=precision
    )
    assert (result.backend, result.device, result.precision) == (backend, "cuda:0", precision)
    assert rmse(read("gpu.tif"), pair.truth) == pytest.approx(
        rmse(read("cpu.tif"), pair.truth), rel=0.005
    )


@pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
def test_masks_dead_bands_and_back_projection_match_the_cpu(any_gpu, bundle):
    pair = simulation.pair((13, 12))
    pair.hs[2] //= 50  # so that rounding alone breaks its bound
    hs = np.ma.MaskedArray(
        pair.hs, np.broadcast_to(~simulation.swath((13, 12), 0.8), pair.hs.shape).copy()
    )
    hs[1], hs[2, :, 9:] = np.ma.masked, np.ma.masked
    result = assert_matches_cpu(
        bundle, hs, pair.pan, backend="tensorrt", precision="fp32", gamma=0.015
    )
    assert [band.flag for band in result.bands] == [None, "dead", None]
    assert result.bands[2].e < result.bands[2].e_network


def test_a_rotated_pair_with_a_guide_of_three_bands_stays_on_the_device(any_gpu, bundle, pair):
    hs = write_tif("hs.tif", pair.hs, grid(30) * Affine.rotation(3), pair.wavelengths)
    guide = write_tif("guide.tif", pair.truth, grid(5))
    assert_matches_cpu(bundle, hs, guide, backend="tensorrt", precision="fp32")
    assert any_gpu is None or any_gpu["launch gather"] > 9


@pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
@pytest.mark.parametrize("bands", [1, 3])
def test_scatter_and_curves_run_on_the_device_as_on_the_cpu(any_gpu, bundle, bands):
    ground = simulation.pair((20, 22), 3)
    hs, guide = simulation.on_a_map(ground.truth, 6, 2.5, 0, 21), ground.truth[:bands]
    assert assert_matches_cpu(bundle, hs, guide, precision="float32").scatter
    if any_gpu is not None:
        assert any_gpu["launch gather"] > 9
        assert bands == 1 or any_gpu["launch curve"] > 0


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
def test_the_device_encodes_as_the_host_does(any_gpu, dtype):
    values = np.array([[-1e15, -300.5, -0.2, 0, 0.3, 2.5, 3.5, 255.7, 7e4, 1e15, 5]], np.float32)
    sampling = Sampling(Axis(2, 0, 1, 1), Axis(2, 0, 6, 11), 0.3)
    gpu = Gpu(0)
    with gpu.current():
        for nodata in (None, 0, 3):
            encoding, results = Encoding(np.dtype(dtype), nodata), []
            for arrays in (HostArrays(), DeviceArrays(gpu)):
                smooth, detail, valid = map(
                    arrays.upload, (np.zeros((1, 6)), values, 1.0 * (values != 5))
                )
                tiles, floors = [np.s_[0:1, 0:11]], (1, 1)
                made = arrays.render(
                    Rendering(
                        sampling, smooth, [detail], [1], 0, 1, encoding, valid, tiles, valid, floors
                    )
                )
                results.append([*arrays.totals(made.clipped), *made.pixels[0]])
            np.testing.assert_array_equal(*results)


def test_doctor_bench_and_export_engine(any_gpu, cli):
    report = cli("doctor", "--json").json
    checks, nvidia = report["checks"], report["nvidia"]
    assert all(nvidia[key] for key in ("cuda_version", "nvcc", "tensorrt", "onnxruntime_providers"))
    assert {"name", "compute_capability", "memory_mb", "integrated"} <= set(nvidia["gpus"][0])
    assert report["system"]["cache_writable"]
    on_gpu = {
        c["name"]: c["status"] for c in checks if c["device"] == "cuda" and c["name"] != "torch"
    }
    assert on_gpu == {"tensorrt": "ok", "onnxruntime": "ok", "kernels": "ok"}
    assert cli("export", "engine", "-o", "net.plan", "--precision", "fp32").code == 0
    assert Path("net.plan").stat().st_size > 4 * 80_849


def test_bench_waits_for_the_gpu_and_times_the_kernel(any_gpu, cli, monkeypatch):
    monkeypatch.setattr("rhopnn.diagnostics.bench._CORRELATION_SHAPE", (1, 16, 16))
    result = cli(
        "bench", "--backend", "tensorrt", "--tile-size", 16, "--seconds", 0.001, "--json"
    ).json
    assert [row["precision"] for row in result["backends"]] == ["float16", "float32"]
    assert all(
        row["build_seconds"] > 0 and row["device_mb"] is not None for row in result["backends"]
    )
    for row in result["backends"]:
        assert row["swap_ms"] <= row["swap_p99_ms"]
        assert row["projected_prisma_seconds"] > row["projected_network_seconds"]
    assert min(result["projection"]["cuda:0"][key] for key in ("host_work", "writing")) > 0
    assert result["correlation"][-1]["version"] == "kernel on cuda:0"


@pytest.mark.parametrize("version", ["10.3.0", "10.16.1.11", "11.4.0.106"])
def test_one_build_serves_every_band_and_every_later_run(machine, monkeypatch, bundle, version):
    monkeypatch.setitem(sys.modules, "tensorrt", trt.module(machine, version))
    pair = simulation.pair((4, 5))
    for _ in range(2):
        result = rhopnn.apply(bundle, pair.hs, pair.pan, output="a.tif", overwrite=True)
    assert (result.backend, machine.builds) == ("tensorrt", 1)
    assert machine.refits == 2 * (2 + len(result.components))  # two are the self-check's
    assert not machine.engines


def test_for_each_band_only_the_band_goes_up_and_its_pixels_come_down(machine, bundle, pair):
    def traffic(bands):
        before = np.array([machine[name] for name in counted])
        rhopnn.apply(bundle, pair.hs, pair.pan, bands=bands, backend="onnxruntime")
        return [machine[name] for name in counted] - before

    counted = "bytes up", "bytes down", "cuStreamSynchronize", "cuLaunchKernel"
    up, down, waits, launches = (traffic("1-3") - traffic("3")) / 2
    assert (up, waits) == (4 * pair.hs[0].size, 2)
    assert pair.pan.nbytes <= down < pair.pan.nbytes + 999
    assert launches < 50


def test_onnx_runtime_does_not_wait_after_each_tile(machine):
    with open_backend("onnxruntime", "cuda", "auto") as backend:
        tile, before = DeviceArrays(backend.gpu).zeros((80, 80)), machine["cuStreamSynchronize"]
        backend.infer(tile, tile)
        assert machine["cuStreamSynchronize"] == before


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_version_1_bundle_matches_the_cpu(any_gpu, preset):
    files = (ROOT / "tests/released" / n for n in (f"{preset}.safetensors", "hs.tif", "pan.tif"))
    assert_matches_cpu(*files, backend="tensorrt", precision="fp32")


def test_a_bundle_tuned_band_by_band_matches_the_cpu(any_gpu, scene, band_bundle):
    assert_matches_cpu(band_bundle, scene, backend="tensorrt", precision="fp32")


@pytest.mark.parametrize("guides", [1, 3])
def test_device_memory_stays_within_its_estimate(machine, bundle, guides, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.backends.gpu._STRIP_PIXELS", 144 * 36)
    pair = simulation.pair((24, 24))
    guide = pair.truth[:guides]
    rhopnn.apply(bundle, pair.hs, guide, backend="tensorrt", dtype="float64")
    tile_buffers, components = 72 * 80**2, 3 * 4 * pair.pan.size
    assert (
        machine["peak"] < resident_bytes(open_scene(pair.hs, guide), 3) + tile_buffers + components
    )


@pytest.mark.parametrize("dtype", ["uint16", "float32"])
@pytest.mark.parametrize("output", ["out.tif", "out.vrt"])
def test_strips_and_components_that_stay_on_the_host_change_nothing(
    machine, bundle, monkeypatch, dtype, output
):
    def apply():
        before = machine["bytes up"], machine["launch render"]
        options = {"output": output, "dtype": dtype, "overwrite": True, "precision": "fp32"}
        bands = rhopnn.apply(bundle, hs, pair.pan, backend="tensorrt", **options).bands
        measures = [(band.e, band.spatial_loss, band.clipped) for band in bands]
        return (
            read(output),
            measures,
            machine["bytes up"] - before[0],
            machine["launch render"] - before[1],
        )

    pair = simulation.pair((14, 12))
    hs = np.ma.MaskedArray(np.minimum(pair.hs * 14.0, 65535).astype("u2"), False)
    hs[:, :3, :4] = np.ma.masked
    whole = apply()
    monkeypatch.setattr("rhopnn_scenes.backends.gpu._STRIP_PIXELS", 72 * 20)
    monkeypatch.setattr(
        "rhopnn_scenes.backends.gpu.resident_bytes",
        lambda *_: 0.9 * (machine["memory"] - machine["used"]) - 72 * 80**2 - 13_000,
    )
    strips = apply()
    np.testing.assert_array_equal(strips[0], whole[0])
    np.testing.assert_allclose(strips[1], whole[1], atol=1e-4)
    assert dtype == "float32" or any(clipped for *_, clipped in whole[1])
    assert (strips[2] > whole[2] + 3 * pair.pan.nbytes, strips[3] > 3 * whole[3]) == (True, True)


def test_a_scene_too_large_for_the_device_goes_tile_by_tile(machine, scene, bundle):
    machine["memory"] = 300_000
    with pytest.warns(rhopnn.RhopnnWarning, match="GB of GPU memory"):
        assert_matches_cpu(bundle, scene, backend="tensorrt", precision="fp32")
    assert not machine["cuLaunchKernel"]


@pytest.mark.parametrize(
    "fault", ["fail cuModuleLoadDataEx", "skip filter_axis", "skip render", "skip gather"]
)
def test_without_working_kernels_the_network_still_runs_on_the_gpu(machine, scene, bundle, fault):
    machine[fault] = 200
    with pytest.warns(rhopnn.RhopnnWarning, match="only the network runs on the GPU"):
        assert_matches_cpu(bundle, scene, backend="tensorrt", precision="fp32")


def test_onnx_runtime_uses_cuda_without_pycuda_but_never_falls_back(
    machine, scene, bundle, monkeypatch
):
    monkeypatch.setitem(sys.modules, "pycuda.driver", None)
    with pytest.warns(rhopnn.RhopnnWarning, match="only the network runs on the GPU"):
        assert_matches_cpu(bundle, scene, precision="fp32", tile_size=50)
    machine.faults.add("silent fallback")
    with pytest.raises(rhopnn.InputError, match="would fall back"):
        open_backend("onnxruntime", "cuda", "auto")


def test_the_cache_is_keyed_and_a_stale_or_damaged_plan_is_rebuilt(machine, monkeypatch):
    def builds_after(change):
        before = machine.builds
        change()
        start_and_stop()
        start_and_stop()
        return machine.builds - before

    def damage():
        for path in Path("cache").glob("*.plan"):
            path.write_bytes(path.read_bytes()[:-9])

    assert builds_after(lambda: None) == 1
    assert builds_after(damage) == 1
    assert builds_after(lambda: machine.faults.add("new firmware")) == 1
    assert builds_after(lambda: start_and_stop("float16")) == 1
    assert builds_after(lambda: machine.__setitem__("model", 2)) == 1
    assert (
        builds_after(lambda: monkeypatch.setattr("rhopnn_scenes.backends.gpu.TILE_SIZES", {32: 0}))
        == 1
    )
    sys.modules["tensorrt"] = trt.module(machine, "11.0.0")
    start_and_stop()
    assert len(list(Path("cache").glob("*.plan"))) == 5


@pytest.mark.parametrize(
    "call",
    [
        "parse", "build_serialized_network", "deserialize_cuda_engine", "get_all_weights",
        "get_weights_prototype", "create_execution_context", "set_tensor_address",
        "set_named_weights", "get_missing_weights", "refit_cuda_engine_async", "execute_async_v3",
    ],
)  # fmt: skip
def test_every_return_value_is_checked(machine, cli, scene, bundle, call):
    machine.faults.add(f"fail {call}")
    cli("apply", bundle, scene, "-o", "out.tif", "--backend", "tensorrt").refused("TensorRT")
    assert set(files_here()) <= {"cache"}


def test_a_refit_that_does_not_take_fails_by_name_and_is_passed_over_by_auto(
    machine, cli, monkeypatch
):
    monkeypatch.setenv("STANDIN_FAULTS", "stale refit")
    machine.faults.add("stale refit")
    with pytest.raises(rhopnn.InputError, match="self-check"):
        start_and_stop()
    with (
        pytest.warns(rhopnn.RhopnnWarning, match="self-check"),
        open_backend("auto", "auto", "auto") as backend,
    ):
        assert backend.name == "onnxruntime"
    assert cli("doctor").code == 1


def test_a_transposed_kernel_is_refused(machine):
    weights = dict(random_weights(0))
    weights["conv2.weight"] = weights["conv2.weight"].swapaxes(0, 1)
    with (
        open_backend("tensorrt", "auto", "auto") as backend,
        pytest.raises(ValueError, match="shapes"),
    ):
        backend.load(weights)


def test_the_driver_is_probed_before_tensorrt_is_touched(machine, cli, scene, bundle):
    machine["gpus"] = 0
    cli("apply", bundle, scene, "-o", "out.tif", "--backend", "tensorrt").refused("no usable GPU")
    cli("export", "engine", "-o", "net.plan").refused("no usable GPU")
    assert files_here() == ["cache"]


@pytest.mark.skipif(Path("/proc/driver/nvidia").exists(), reason="this machine has a driver")
def test_with_no_gpu_at_all_tensorrt_gives_one_line_and_writes_nothing(cli, scene, bundle):
    cli("apply", bundle, scene, "-o", "out.tif", "--backend", "tensorrt").refused("driver")
    assert files_here() == []


def test_the_stand_in_is_strict(machine):
    gpu = Gpu(0)
    with pytest.raises(gpu.driver.Error, match="context"):
        gpu.allocate(4)
    with gpu.current():
        image, host = DeviceArrays(gpu).upload(np.ones((1, 1))), gpu.pinned((1,), "f4")
        gpu.driver.memcpy_dtoh_async(host, image.pointer, gpu.stream)
        assert np.isnan(host[0])
        gpu.stream.synchronize()
        assert host[0] == 1
        with pytest.raises(gpu.driver.Error):
            gpu.launch("partial_sums", (1, 1, 1), (1, 1, 1), *image.arguments)
        pointer = image.pointer
        del image
        gpu.free_idle_memory()
        with pytest.raises(gpu.driver.Error):
            gpu.download(pointer, (1,))
    assert machine["misuses"] == 2
    machine["misuses"] = 0
