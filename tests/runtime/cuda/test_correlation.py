"""Every version of local correlation against a plain float64 one, and the kernel's own health."""

import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.nn.functional import conv2d, pad

import rhopnn
from rhopnn_scenes.image.correlation import local_correlation
from rhopnn_train.losses.correlation import torch_correlation
from rhopnn_train.losses.cuda_correlation import CudaCorrelation, correlation_for
from samples import QUICK, ROOT, rmse

KERNELS = ROOT / "runtime/rhopnn_runtime/cuda"
FLOORS = (1e-4, 1e-4)
CASES = [
    ((1, 1, 1), 2),
    ((2, 19, 35), 6),
    ((3, 5, 17), 4),
    ((1, 33, 16), 16),
    ((1, 21, 18), 18),
    ((1, 9, 40), 54),
]


def reference(a, b, valid, window):
    def box(x):
        padded = pad(x[:, None], (window // 2 - 1, window // 2) * 2)
        return conv2d(padded, torch.ones(1, 1, window, window, dtype=x.dtype))[:, 0]

    a, b = ((x - box(x * valid) / box(valid).clamp(min=1)) * valid for x in (a, b))
    return box(a * b) / ((box(a * a) + FLOORS[0]) * (box(b * b) + FLOORS[1])).sqrt() * valid


def with_gradients(function, a, b, valid, window, *floors):
    a, b = (x.clone().requires_grad_() for x in (a, b))
    rho = function(a, b, valid, window, *floors)
    upstream = torch.linspace(-1, 2, rho.numel()).view_as(rho).to(rho)
    with ThreadPoolExecutor(1) as other_thread:  # as autograd does on CUDA
        return rho, *other_thread.submit(torch.autograd.grad, rho, (a, b), upstream).result()


def images(shape):
    a, b, holes = torch.randn(3, *shape, generator=torch.Generator().manual_seed(1))
    return a, a + b, (holes > -1).float()


def assert_matches_float64(function, a, b, valid, window, tolerance=2e-4):
    expected = with_gradients(reference, a.double(), b.double(), valid.double(), window)
    for got, wanted in zip(
        with_gradients(function, a, b, valid, window, FLOORS), expected, strict=True
    ):
        assert (got - wanted).abs().max() <= tolerance * wanted.abs().max() + 1e-6


def host_tensors_as_device_memory(machine, monkeypatch):
    """Waiting for pycuda's stream is what runs its queue, so a missing wait leaves no result."""
    data_ptr = torch.Tensor.data_ptr

    def adopted(tensor):
        machine.adopt(data_ptr(tensor), tensor.nbytes)
        return data_ptr(tensor)

    def external(handle, device):
        return SimpleNamespace(handle=handle, wait_stream=lambda _: None)

    def wait_stream(other):
        machine.synchronize(other.handle)

    monkeypatch.setattr(torch.Tensor, "data_ptr", adopted)
    monkeypatch.setattr(torch.cuda, "ExternalStream", external)
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda _: SimpleNamespace(wait_stream=wait_stream)
    )


@pytest.fixture
def kernel(any_gpu, monkeypatch):
    if any_gpu:
        host_tensors_as_device_memory(any_gpu, monkeypatch)
    elif not torch.cuda.is_available():
        pytest.skip("needs a CUDA build of torch")
    function, device = CudaCorrelation(0), "cpu" if any_gpu else "cuda"
    return lambda a, b, valid, *rest: function(*(x.to(device) for x in (a, b, valid)), *rest).cpu()


@pytest.mark.parametrize(("shape", "window"), CASES)
def test_the_kernel_matches_autograd(kernel, shape, window):
    assert_matches_float64(kernel, *images(shape), window)


@pytest.mark.parametrize(("shape", "window"), CASES)
def test_the_cpu_versions_match_autograd(shape, window):
    a, b, valid = images(shape)
    for dtype in (torch.float32, torch.float64):  # compiled box sums, and torch's
        assert_matches_float64(torch_correlation, *(x.to(dtype) for x in (a, b, valid)), window)
    expected = reference(a.double(), b.double(), valid.double(), window)[0]
    for dtype in (np.float32, np.float64):  # compiled, and NumPy
        first, second = (x[0].numpy().astype(dtype) for x in (a, b))
        rho = local_correlation(first, second, window, valid[0].numpy(), FLOORS)
        np.testing.assert_allclose(rho, expected, atol=1e-5)


def test_the_kernel_does_not_cancel_on_bright_or_flat_ground(kernel):
    a, b, valid = images((1, 30, 40))
    a = (a * 2).round() + 60_000
    a[:, :, :20] = 65_535.0
    assert_matches_float64(kernel, a, b + 1e5, valid, 6)
    assert not kernel(a, b, valid, 6)[:, :, :14].any()


def test_nan_under_the_mask_stays_there(kernel):
    a, b, valid = images((1, 9, 9))
    assert torch.equal(kernel(a.where(valid > 0, np.nan), b, valid, 4), kernel(a, b, valid, 4))


def test_the_toolbox_gives_the_same(kernel, real_data):
    values = np.load(real_data / "toolbox_values.npz")
    a, b, expected = (
        x.astype("f4") for x in (values["fused"][0], values["pan"], values["rho_band0"])
    )
    np.testing.assert_allclose(local_correlation(a, b, 6, zeros=(0, 0)), expected, atol=1e-5)
    a, b = (torch.tensor(x[None, :60, :70]) for x in (a, b))
    rho = kernel(a, b, torch.ones_like(a), 6)[0]
    np.testing.assert_allclose(rho[6:-6, 6:-6], expected[6:54, 6:64], atol=1e-5)


def test_tuning_through_the_kernel_gives_the_same_weights(machine, monkeypatch, scene):
    usual = rhopnn.tune(scene, bands=[3], config=QUICK, precision="fp32", device="cpu")
    host_tensors_as_device_memory(machine, monkeypatch)
    monkeypatch.setattr(
        "rhopnn_train.tuning.tuner.correlation_for", lambda _: correlation_for(torch.device("cuda"))
    )
    tuned = rhopnn.tune(scene, bands=[3], config=QUICK, precision="fp32", device="cpu")
    assert machine["launch correlation_backward"] == 1 + sum(
        sum(record.on) for record in tuned.components
    )
    last = usual.weights(0)["conv3.weight"]
    assert rmse(tuned.weights(0)["conv3.weight"], last) < 0.01 * last.std()


@pytest.mark.parametrize("architecture", [80, 87, 89, 90, 110])
def test_nvcc_compiles_without_warnings_or_spills(architecture):
    if not shutil.which("nvcc"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs nvcc from CUDA 13")
    Path("all.cu").write_text("\n".join(path.read_text() for path in sorted(KERNELS.glob("*.cu"))))
    flags = [
        "-std=c++17",
        "-cubin",
        f"-arch=sm_{architecture}",
        "-Xptxas=-v",
        "-Werror=all-warnings",
    ]
    log = subprocess.run(
        ["nvcc", *flags, "all.cu"], capture_output=True, text=True, check=True
    ).stderr
    kernels = Path("all.cu").read_text().count("__global__")
    assert re.findall(r"(\d+) bytes spill", log) == ["0"] * 2 * kernels
    assert "warning" not in log


@pytest.mark.parametrize(
    ("sanitizer", "safeguard", "complaint"),
    [
        ("thread", "    __syncthreads();\n  }\n  auto input", "data race"),
        ("address", "frame.holds(y, x) ? read", "heap-buffer-overflow"),
    ],
)
def test_the_unchanged_source_is_clean_under_a_sanitizer_that_would_notice(
    sanitizer, safeguard, complaint
):
    def run(folder):
        flags = ["-std=c++20", "-O1", "-pthread", f"-fsanitize={sanitizer}", f"-I{folder}"]
        subprocess.run(["g++", *flags, ROOT / "tests/doubles/sanitized.cpp"], check=True)
        # Sanitizers from before 2024 cannot map their shadow under today's address randomisation.
        fixed = ["setarch", "-R"] if subprocess.call(["setarch", "-R", "true"]) == 0 else []
        options = {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
        return subprocess.run(
            [*fixed, "./a.out"], capture_output=True, text=True, env=os.environ | options
        )

    clean = run(KERNELS)
    assert (clean.returncode, clean.stderr) == (0, "")
    assert 0 < float(clean.stdout) < np.inf
    source = (KERNELS / "correlation.cu").read_text()
    without = safeguard.replace("__syncthreads();", "").replace("frame.holds(y, x)", "true")
    Path("correlation.cu").write_text(source.replace(safeguard, without))
    assert complaint in run(".").stderr
