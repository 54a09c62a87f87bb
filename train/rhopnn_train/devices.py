"""Where torch computes, and in which precision."""

import torch

from rhopnn_runtime.errors import UnavailableError


def torch_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise UnavailableError(
            f"torch {torch.__version__} finds no CUDA device {name!r}; use --device cpu, or "
            "install a CUDA build of torch"
        )
    return device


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
