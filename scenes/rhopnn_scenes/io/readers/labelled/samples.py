"""One sample of a stack of images, such as one date of a series or one patch of a test set."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.io.readers.labelled.variables import Variable

_TIME = re.compile(r"t|time|date", re.I)


def sample_index(name: object, sample: int | None, count: int) -> int:
    """From 0, for a `sample` that is counted from 1."""
    if not count:
        raise InputError(f"{name}: is no stack of samples or dates; drop #{sample}")
    if not 1 <= (count == 1 if sample is None else sample) <= count:
        raise InputError(
            f"{name}: holds {count} samples or dates; pick one from 1 to {count}, as in {name}#1"
        )
    return (sample or 1) - 1


def is_dated(variable: Variable) -> bool:
    """Whether it holds several dates."""
    return any(
        n > 1 and _TIME.fullmatch(dim) for dim, n in zip(variable.dims, variable.shape, strict=True)
    )


def stack_axis(variable: Variable) -> int | None:
    """That of the dates, or else the first of four."""
    dated = (axis for axis, dim in enumerate(variable.dims) if _TIME.fullmatch(dim))
    return next(dated, 0 if len(variable.shape) == 4 else None)


def one_sample(name: object, variables: Mapping[str, Variable], sample: int) -> dict[str, Variable]:
    """The same variables, with that sample in place of each stack that has it."""
    axes = {key: axis for key, one in variables.items() if (axis := stack_axis(one)) is not None}
    counts = {key: variables[key].shape[axis] for key, axis in axes.items()}
    lengths = set(counts.values())
    for key, one in variables.items():  # a stack of PANs may have no axis for its one band
        if len(one.shape) == 3 and not any(one.dims) and one.shape[0] in (lengths or one.shape):
            axes[key], counts[key] = 0, one.shape[0]
    index = sample_index(name, sample, max(counts.values(), default=0))
    picked = {key: _at(variables[key], axes[key], index) for key in axes if index < counts[key]}
    return {**variables, **picked}


def _at(stack: Variable, axis: int, index: int) -> Variable:
    def without(items: tuple[Any, ...]) -> tuple[Any, ...]:
        return items[:axis] + items[axis + 1 :]

    return replace(
        stack,
        dims=without(stack.dims),
        shape=without(stack.shape),
        read=lambda at: stack.read((*at[:axis], index, *at[axis:])),
    )
