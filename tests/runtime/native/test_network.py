"""The network by FFT convolution, in every build, against torch."""

from functools import partial

import numpy as np
import pytest
import torch

from rhopnn_export.graph import build_graph
from rhopnn_runtime import native
from rhopnn_scenes.backends.fft import FftBackend
from rhopnn_scenes.backends.onnxruntime import OnnxCpuBackend
from rhopnn_scenes.backends.reference import random_weights
from rhopnn_train.network.backend import TorchBackend
from rhopnn_train.network.fft_layer import FftLayer

BACKENDS = {"onnxruntime": partial(OnnxCpuBackend, build_graph)} | {
    f"fft-{build}": partial(FftBackend, build=build) for build in native.runnable_builds()
}


@pytest.mark.parametrize("name", BACKENDS)
def test_backends_match_float32_torch_for_several_weights_in_a_row(name):
    backend, torch_backend = BACKENDS[name](), TorchBackend("cpu", "float32")
    for seed, shape in enumerate([(17, 17), (64, 39), (38, 39), (131, 140)]):
        inputs = np.random.default_rng(seed).standard_normal((2, *shape), np.float32)
        for each in (backend, torch_backend):
            each.load(random_weights(seed))
        np.testing.assert_allclose(backend.infer(*inputs), torch_backend.infer(*inputs), atol=1e-4)


@pytest.mark.parametrize("build", native.runnable_builds())
@pytest.mark.parametrize("shape", [(1, 7, 9), (3, 33, 40), (2, 70, 61)])
def test_the_fft_layer_matches_autograd(build, shape):
    torch.manual_seed(0)
    count, *size = shape
    inputs = [
        torch.randn(s, requires_grad=True) for s in ((count, 48, *size), (32, 48, 7, 7), (32,))
    ]
    upstream, results = torch.randn(count, 32, size[0] - 6, size[1] - 6), []
    for layer in (FftLayer(build), torch.nn.functional.conv2d):
        output = layer(*inputs)
        results.append([output, *torch.autograd.grad(output, inputs, upstream)])
    for got, wanted in zip(*results, strict=True):
        assert (got - wanted).abs().max() < 2e-5 * wanted.abs().max()


def test_the_fft_layer_refuses_a_stale_backward_pass():
    layer, weight = FftLayer(), torch.ones(32, 48, 7, 7, requires_grad=True)
    first, _ = (layer(torch.ones(1, 48, 8, 8), weight, torch.zeros(32)) for _ in range(2))
    with pytest.raises(RuntimeError, match="last forward pass"):
        first.sum().backward()


@pytest.mark.parametrize("missing", native.runnable_builds())
def test_one_missing_build_leaves_the_others_in_use(missing, monkeypatch):
    others = tuple(build for build in native.runnable_builds() if build != missing)
    find = native.importlib.util.find_spec
    monkeypatch.setattr(
        "importlib.util.find_spec", lambda name: None if name.endswith(missing) else find(name)
    )
    assert native.runnable_builds() == others
    if others:
        assert f"_{others[-1]}." in native.library.__wrapped__()._name
