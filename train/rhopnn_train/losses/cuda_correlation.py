"""The CUDA correlation kernel as an autograd function, on torch's own memory."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from rhopnn_runtime.cuda.gpu import Gpu
from rhopnn_scenes.gpu import correlation
from rhopnn_scenes.gpu.self_check import check_kernels
from rhopnn_scenes.image.correlation import NO_FLOORS, Floors
from rhopnn_train.losses.correlation import torch_correlation
from rhopnn_train.losses.objective import Correlation

log = logging.getLogger("rhopnn")


class CudaCorrelation:
    def __init__(self, index: int) -> None:
        self.gpu = Gpu(index)
        with self.gpu.current():
            check_kernels(self.gpu)
            self.gpu.free_idle_memory()
        # pycuda cannot adopt torch's stream, so torch adopts pycuda's.
        self._stream = torch.cuda.ExternalStream(self.gpu.stream.handle, index)
        self._index = index

    def __call__(
        self, a: Tensor, b: Tensor, valid: Tensor, window: int, floors: Floors = NO_FLOORS
    ) -> Tensor:
        if not a.shape == b.shape == valid.shape or a.ndim != 3:
            raise ValueError(
                f"expected three (N, H, W) tensors, not {a.shape}, {b.shape}, {valid.shape}"
            )
        return _Function.apply(
            *(x.float().contiguous() for x in (a, b, valid)), window, floors, self
        )

    @contextmanager
    def in_order(self) -> Iterator[None]:
        """Puts launches between torch's work before and after. Autograd calls from its own thread,
        which has no context until this pushes one."""
        theirs = torch.cuda.current_stream(self._index)
        self._stream.wait_stream(theirs)
        with self.gpu.current():
            yield
        theirs.wait_stream(self._stream)


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        a: Tensor,
        b: Tensor,
        valid: Tensor,
        window: int,
        floors: Floors,
        owner: CudaCorrelation,
    ) -> Tensor:
        tensors = {"a": a, "b": b, "valid": valid, "rho": torch.empty_like(a)}
        if any(ctx.needs_input_grad):
            tensors["saved"] = a.new_empty((correlation.SAVED_PLANES, *a.shape))
            ctx.save_for_backward(tensors["saved"])
        ctx.owner, ctx.window, ctx.shape = owner, window, tuple(a.shape)
        with owner.in_order():
            pointers = {name: tensor.data_ptr() for name, tensor in tensors.items()}
            correlation.forward(owner.gpu, ctx.shape, window, floors, **pointers)
        return tensors["rho"]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (saved,), upstream = ctx.saved_tensors, upstream.contiguous()
        gradients = [
            torch.empty_like(upstream) if needed else None for needed in ctx.needs_input_grad[:2]
        ]
        with ctx.owner.in_order():
            for for_b, gradient in zip((False, True), gradients, strict=True):
                if gradient is not None:
                    correlation.backward(
                        ctx.owner.gpu,
                        ctx.shape,
                        ctx.window,
                        upstream=upstream.data_ptr(),
                        saved=saved.data_ptr(),
                        for_b=for_b,
                        gradient=gradient.data_ptr(),
                    )
        return *gradients, None, None, None, None


def correlation_for(device: torch.device) -> Correlation:
    if device.type == "cuda":
        try:
            return CudaCorrelation(device.index or 0)
        except Exception as error:  # whatever is wrong with pycuda, torch can do without it
            log.info("tuning with torch's local correlation: %s", error)
    return torch_correlation
