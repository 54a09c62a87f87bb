"""What a labelled array is, whichever library holds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FILLS = ("_FillValue", "missing_value", "nodata", "Data_Ignore_Value", "data_ignore_value")
LIMITS = ("valid_range", "valid_min", "valid_max")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[str, ...]  # "" where a dimension has no name
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: Mapping[str, Any]
    read: Callable[[tuple[Any, ...]], np.ndarray]  # takes a slice or a number for each dimension

    def values(self) -> np.ndarray:
        """All of them, with any scale applied and NaN where they are missing."""
        raw = np.asarray(self.read((slice(None),) * len(self.shape)))
        missing = np.isin(raw, np.hstack([self.attrs.get(key, np.nan) for key in FILLS]))
        scaled = raw * np.float64(self.attrs.get("scale_factor", 1)) + self.attrs.get(
            "add_offset", 0
        )
        return np.where(missing, np.nan, scaled)


@dataclass(frozen=True)
class Collection:
    """The variables of a file by their short names, and the file's own attributes."""

    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)
