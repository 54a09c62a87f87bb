"""Chooses a back end, for a stream or for the network alone."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

from rhopnn_runtime.cuda.failures import explain
from rhopnn_runtime.cuda.hardware import has_nvidia_gpu
from rhopnn_runtime.errors import InputError, MissingError, RhopnnError, UnavailableError, warn

log = logging.getLogger("rhopnn")


class TimedParts(NamedTuple):
    """One tile's work. Each part returns when it is done."""

    upload: Callable[[], object]
    compute: Callable[[], object]
    download: Callable[[], object]


class Checkable(Protocol):
    def close(self) -> None: ...

    def self_check(self) -> float: ...


Opened = TypeVar("Opened", bound=Checkable)


class Candidate(NamedTuple):
    name: str
    device: str  # "cpu" or "cuda"
    precisions: tuple[str, ...]  # the one that `auto` takes comes first

    def precision(self, wanted: str) -> str:
        return self.precisions[0] if wanted == "auto" else wanted


CANDIDATES = (  # in the order that `auto` tries them
    Candidate("tensorrt", "cuda", ("float16", "float32")),
    Candidate("onnxruntime", "cuda", ("float16", "float32")),
    Candidate("torch", "cuda", ("auto", "float32", "float16", "bfloat16")),
    Candidate("fft", "cpu", ("float32",)),
    Candidate("onnxruntime", "cpu", ("float32",)),
    Candidate("torch", "cpu", ("auto", "float32", "bfloat16")),
)


class SelfCheckError(UnavailableError):
    """A back end starts, but computes wrongly."""


def gpu_index(device: str) -> int:
    return int(device.partition(":")[2] or 0)


def matching(name: str, device: str, precision: str) -> list[Candidate]:
    found = [
        candidate
        for candidate in CANDIDATES
        if name in ("auto", candidate.name)
        and (device == "auto" or device.startswith(candidate.device))
        and precision in ("auto", *candidate.precisions)
    ]
    if not found:
        raise UnavailableError(
            f"no back end fits --backend {name} --device {device} --precision {precision}; "
            "`rhopnn doctor` lists the choices"
        )
    return found


def checked(candidate: Candidate, make: Callable[[], Opened]) -> tuple[Opened, float]:
    """A back end that has passed its self-check, and its error there."""
    try:
        opened = make()
        try:
            return opened, opened.self_check()
        except BaseException as failure:
            opened.close()
            if isinstance(failure, RhopnnError):
                raise SelfCheckError(str(failure)) from failure
            raise
    except Exception as failure:  # an old driver or a busy GPU can raise anything
        if candidate.device == "cpu" or isinstance(failure, InputError):
            raise
        raise UnavailableError(explain(failure)) from failure


def first_working(
    candidates: Sequence[Candidate],
    make: Callable[[Candidate], Opened],
    name: str,
    device: str,
    precision: str,
) -> Opened:
    """One that is named never falls back to another. If this passes over a broken GPU back end, or
    leaves an NVIDIA GPU unused, a warning says why."""
    reasons = []
    for candidate in candidates:
        try:
            opened = checked(candidate, partial(make, candidate))[0]
        except UnavailableError as error:
            if isinstance(error, SelfCheckError):
                if name != "auto":
                    raise
                warn(f"{error}; trying the next back end")
            log.info("%s on %s is unavailable: %s", candidate.name, candidate.device, error)
            reasons.append(error)
        else:
            if candidate.device == "cpu" and candidates[0].device == "cuda" and has_nvidia_gpu():
                warn(f"an NVIDIA GPU is present, but is not used: {reasons[0]}")
            elif candidate.device != "cpu":
                for passed, reason in zip(candidates, reasons, strict=False):
                    if not isinstance(reason, MissingError | SelfCheckError):
                        warn(f"{passed.name} failed, so {candidate.name} is used instead: {reason}")
            return opened
    if name != "auto":
        raise UnavailableError(f"--backend {name} is unavailable: {reasons[-1]}")
    wants_a_gpu = has_nvidia_gpu() or all(one.device == "cuda" for one in candidates)
    tried = zip(candidates, reasons, strict=True)
    detail = "; ".join(f"{c.name}: {why}" for c, why in tried if wants_a_gpu or c.device == "cpu")
    raise UnavailableError(
        f"no back end works with --device {device} --precision {precision} ({detail})"
    )
