"""The middle layer, 93% of the arithmetic, by the runtime's FFT convolution."""

import weakref
from typing import Any

import torch
from torch import Tensor

from rhopnn_runtime import native


class FftLayer:
    """Keeps the spectra of its last forward pass, so only that pass can be differentiated."""

    def __init__(self, build: str | None = None) -> None:
        self.library = native.library(build)
        self.handle = self.library.rhopnn_middle_new()
        self.latest: object = None
        weakref.finalize(self, self.library.rhopnn_middle_free, self.handle)

    def __call__(self, features: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        return _Convolution.apply(features, weight, bias, self)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, features: Tensor, weight: Tensor, bias: Tensor, layer: FftLayer
    ) -> Tensor:
        features, weight = features.permute(0, 2, 3, 1).contiguous(), weight.contiguous()
        count, height, width, _ = features.shape
        output = bias.repeat(count, height - 6, width - 6, 1)
        layer.library.rhopnn_middle_forward(
            layer.handle,
            features.data_ptr(),
            count,
            height,
            width,
            weight.data_ptr(),
            output.data_ptr(),
        )
        ctx.layer, ctx.shapes = layer, (features.shape, weight.shape)
        ctx.token = layer.latest = object()
        return output.permute(0, 3, 1, 2)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, Tensor | None, None]:
        layer = ctx.layer
        if layer.latest is not ctx.token:
            raise RuntimeError("the FFT layer can only differentiate its last forward pass, once")
        layer.latest = None
        upstream = upstream.permute(0, 2, 3, 1).contiguous()
        features, weight = (upstream.new_zeros(shape) for shape in ctx.shapes)
        layer.library.rhopnn_middle_backward(
            layer.handle, upstream.data_ptr(), features.data_ptr(), weight.data_ptr()
        )
        bias = upstream.sum((0, 1, 2)) if ctx.needs_input_grad[2] else None
        return features.permute(0, 3, 1, 2), weight, bias, None
