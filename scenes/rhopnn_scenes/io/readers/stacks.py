"""Joins files that each hold some of the bands of one image."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.encoding import can_hold
from rhopnn_scenes.image.longitudes import beside
from rhopnn_scenes.image.raster import Raster, stacked
from rhopnn_scenes.io.gdal_access import same_crs


def sharing_nodata(parts: Sequence[Raster]) -> list[Raster]:
    """Files of one set often declare their nodata value in only some of them."""
    declared = {
        p.dtype: (p.name, p.declared_nodata) for p in parts if p.declared_nodata is not None
    }
    result = []
    for part in parts:
        name, value = declared.get(part.dtype, ("", np.nan))
        if part.declared_nodata is None and not np.isnan(value) and can_hold(part.dtype, value):
            warn(f"{name} declares the nodata value {value:g}; using it for the whole set of files")
            part = replace(part, nodata=value)
        result.append(part)
    return result


def stack_files(parts: Sequence[Raster]) -> Raster:
    first = parts[0]
    for part in parts:
        if part.shape != first.shape:
            raise InputError(
                f"{part.name} is {part.shape} pixels but {first.name} is {first.shape}; all HS "
                "files must share one grid, and each file of the guide goes after its own --pan"
            )
        grids = [tuple(raster.transform or [0] * 9) for raster in (beside(part, first), first)]
        if not same_crs(part, first) or not np.allclose(
            grids[0], grids[1], rtol=1e-10, atol=1e-3 * abs(grids[1][0])
        ):
            raise InputError(
                f"{part.name} and {first.name} are not on the same map grid; warp one onto the "
                "other with gdalwarp"
            )
    return replace(stacked(sharing_nodata(parts)), name=f"{first.name} and {len(parts) - 1} more")
