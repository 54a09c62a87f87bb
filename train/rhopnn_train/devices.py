"""Where torch computes, and in which precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.errors import UnavailableError
from rhopnn_runtime.system import usable_threads


def cuda_problem() -> str | None:
    """Why torch cannot use the first GPU, with the remedy, or None if it can."""
    if not torch.cuda.is_available():
        if torch.version.cuda:
            return f"torch needs a driver for CUDA {torch.version.cuda}; check it with nvidia-smi"
        return f"torch {torch.__version__} was built without CUDA; install a CUDA build of it"
    try:
        torch.ones(1, device="cuda").sum().item()
    except (RuntimeError, AssertionError) as error:
        return explain(error)
    return None


def tuning_threads() -> int:
    return min(torch.get_num_threads(), usable_threads())


def torch_device(name: str) -> torch.device:
    if torch.get_num_threads() > tuning_threads():  # torch ignores a container's limit
        torch.set_num_threads(tuning_threads())
    if name == "auto":
        name = "cpu" if cuda_problem() else "cuda"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UnavailableError(
            f"torch {torch.__version__} finds no CUDA device {name!r}; use --device cpu, or "
            "install a CUDA build of torch"
        )
    return device


@contextmanager
def exact_float32() -> Iterator[None]:
    """By default a GPU rounds float32 products to TF32, which has no more digits than float16."""
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    wanted: list[tuple[object, str, object]] = [
        (cudnn, "deterministic", True),
        (cudnn, "benchmark", False),
    ]
    for older, newer in ((matmul, matmul), (cudnn, getattr(cudnn, "conv", None))):
        try:
            _ = older.allow_tf32
            wanted.append((older, "allow_tf32", False))
        except RuntimeError:  # torch refuses it once a caller has set the newer switch
            wanted.append((newer, "fp32_precision", "ieee"))
    with ExitStack() as restoring:
        for owner, name, value in wanted:
            restoring.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def has_amx() -> bool:
    """Whether the CPU has matrix units, and the system lets this process use them."""
    return all(
        getattr(torch.cpu, probe, bool)() for probe in ("_is_amx_tile_supported", "_init_amx")
    )


def has_fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    # oneDNN also "supports" bfloat16 by emulation, at a quarter of float32's speed.
    return has_amx() or getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def torch_precision(name: str, device: torch.device) -> str:
    if name != "auto":
        return name
    return "bfloat16" if has_fast_bfloat16(device) else "float32"
