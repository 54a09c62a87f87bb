"""Where a PRISMA product lies on the ground."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Shape
from rhopnn_scenes.image.raster import Band, Raster

_PAN_METRES = 5.0
_POINTS_PER_AXIS = 17
_WGS84 = 4326


def swath_geolocation(name: str, swath: h5py.Group, shape: Shape) -> dict[str, Any]:
    """The Raster fields that a swath's longitudes and latitudes fill, if they are there. L1 has
    them for each detector, and its SWIR cube is registered to its VNIR cube."""
    places = (f"Geolocation Fields/{axis}" for axis in ("Longitude", "Latitude"))
    arrays = [swath.get(place, swath.get(f"{place}_VNIR")) for place in places]
    if any(array is None or array.shape != shape for array in arrays):
        return {}
    rows, columns = (np.unique(np.linspace(0, n - 1, _POINTS_PER_AXIS).astype(int)) for n in shape)
    longitudes, latitudes = (array[rows.tolist()][:, columns].astype(float) for array in arrays)
    known = (
        (abs(longitudes) <= 360) & (abs(latitudes) <= 90) & ((longitudes != 0) | (latitudes != 0))
    )
    gcps = tuple(
        GroundControlPoint(rows[i] + 0.5, columns[j] + 0.5, longitudes[i, j], latitudes[i, j])
        for i, j in np.argwhere(known)
    )
    geolocation = Raster(
        name,
        shape,
        arrays[0].dtype,
        (Band(name="longitude"), Band(name="latitude")),
        lambda indexes, window: np.stack([arrays[index][window] for index in indexes]),
    )
    return {"gcps": gcps, "crs": CRS.from_epsg(_WGS84), "geolocation": geolocation} if gcps else {}


def map_grid(
    path: Path, attributes: Mapping[str, Any], points: Sequence[GroundControlPoint], shape: Shape
) -> tuple[CRS, Affine]:
    """The PAN grid of an L2D product.

    The corner attributes do not say whether they are centres of HS or of PAN pixels, nor do they
    always span the raster. So pixels are 5 m, and the latitudes and longitudes place the corner.
    """

    def value(name: str) -> float:
        return float(np.ravel(attributes[name])[0])

    crs = CRS.from_epsg(int(value("Epsg_Code")))
    if points:
        east, north = warp.transform(_WGS84, crs, [p.x for p in points], [p.y for p in points])
        lefts = np.array(east) - _PAN_METRES * np.array([point.col for point in points])
        tops = np.array(north) + _PAN_METRES * np.array([point.row for point in points])
        left, top = float(np.median(lefts)), float(np.median(tops))
        if np.median(np.hypot(lefts - left, tops - top)) < _PAN_METRES:
            return crs, Affine(_PAN_METRES, 0, round(left, 2), 0, -_PAN_METRES, round(top, 2))
    if "Product_ULcorner_easting" not in attributes:
        raise InputError(
            f"{path}: has neither a 5 m geolocation grid nor corner coordinates; "
            "use the product as it was delivered"
        )
    left, top = value("Product_ULcorner_easting"), value("Product_ULcorner_northing")
    span = value("Product_URcorner_easting") - left
    # A span of n - 1 HS pixels means HS centres; anything else is taken for PAN centres.
    inset = 15.0 if abs(span - _PAN_METRES * (shape[1] - 6)) < 3 else _PAN_METRES / 2
    warn(f"{path}: no usable PAN geolocation; placed by its corner, which may be 12.5 m off")
    return crs, Affine(_PAN_METRES, 0, left - inset, 0, -_PAN_METRES, top + inset)
