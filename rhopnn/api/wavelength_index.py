"""Selects by wavelength even where the wavelengths step back, as where two detectors overlap."""

from typing import Any

import numpy as np
from xarray.core.indexing import IndexSelResult
from xarray.indexes import PandasIndex


class UnorderedIndex(PandasIndex):
    def sel(self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None) -> Any:
        (label,), values = labels.values(), self.index.to_numpy()
        if isinstance(label, slice):
            low = -np.inf if label.start is None else label.start
            high = np.inf if label.stop is None else label.stop
            within = np.flatnonzero((low <= values) & (values <= high))
            return IndexSelResult({self.dim: within[:: label.step]})
        if np.asarray(label).dtype == bool:
            return super().sel(labels, method, tolerance)
        ordered, places = np.unique(values, return_index=True)
        found = PandasIndex(ordered[~np.isnan(ordered)], self.dim).sel(labels, method, tolerance)
        ranks = found.dim_indexers[self.dim]
        chosen = places[np.asarray(ranks)]
        return IndexSelResult(
            {self.dim: ranks.copy(data=chosen) if hasattr(ranks, "dims") else chosen}
        )


def with_wavelength_index(cube: Any) -> Any:
    is_rising = (np.diff(cube.wavelength) > 0).all()
    return cube.set_xindex("wavelength", PandasIndex if is_rising else UnorderedIndex)
