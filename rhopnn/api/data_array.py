"""Returns a sharpened cube as an xarray.DataArray, labelled like its inputs."""

import json
from typing import Any

import numpy as np

from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.readers.xarrays import as_one_array, axes_of, is_first_bands_tag, is_xarray
from rhopnn_scenes.scene.scene import Scene

_PER_BAND = ("long_name", "scales", "offsets", "units", "wavelength", "wavelengths", "fwhm", "bbl")
_OF_THE_OLD_GRID = (
    "transform",
    "GeoTransform",
    "geotransform",
    "res",
    "grid_mapping",
    "crs",
    "coordinates",
)


def as_data_array(cube: np.ndarray, layout: Raster, scene: Scene, hs: Any, pan: Any) -> Any:
    """It has the dimensions, band coordinates and attributes of `hs`, on the grid of the guide."""
    import xarray

    hs = as_one_array(hs)
    axes, chosen = axes_of(hs, scene.hs.shape), list(scene.indexes)
    band, rows, columns = (None if axis is None else hs.dims[axis] for axis in axes)
    kept = hs.isel({band: chosen}) if band else hs
    mapping = hs.encoding.get("grid_mapping") or hs.attrs.get("grid_mapping", "spatial_ref")
    coords = {
        name: coordinate.variable
        for name, coordinate in kept.coords.items()
        if not {rows, columns} & set(coordinate.dims) and name != mapping
    }
    for name, values in (
        ("wavelength", [item.wavelength for item in layout.bands]),
        ("fwhm", [item.fwhm for item in layout.bands]),
    ):
        if band and all(values) and name not in (*coords, *hs.dims):
            coords[name] = band, values, {"units": "nm"}
    coords |= grid_coordinates(layout, rows, columns, pan)
    if (reference := spatial_reference(layout)) is not None:
        coords[mapping] = xarray.Variable((), 0, reference)
    pixels, dims = np.ma.getdata(cube), [dim for dim in (band, rows, columns) if dim]
    array = xarray.DataArray(pixels if band else pixels[0], dims=dims, name=hs.name)
    array = array.expand_dims([dim for dim in hs.dims if dim not in dims]).transpose(*hs.dims)
    array = array.assign_coords(coords).assign_attrs(
        _attributes(hs, layout, chosen, scene.hs.count)
    )
    array.encoding = {"grid_mapping": mapping} if mapping in coords else {}
    return array


def spatial_reference(layout: Raster) -> dict[str, Any] | None:
    """The attributes from which rioxarray takes the georeferencing."""
    if not (layout.crs or layout.transform):
        return None
    attrs: dict[str, Any] = (
        dict.fromkeys(("crs_wkt", "spatial_ref"), layout.crs.wkt) if layout.crs else {}
    )
    if layout.transform:
        attrs["GeoTransform"] = " ".join(map(str, layout.transform.to_gdal()))
    if layout.gcps:
        features = [
            {
                "type": "Feature",
                "properties": {"id": str(number), "info": "", "row": point.row, "col": point.col},
                "geometry": {"type": "Point", "coordinates": [point.x, point.y, point.z or 0]},
            }
            for number, point in enumerate(layout.gcps, 1)
        ]
        attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": features})
    return attrs


def spectral_attributes(layout: Raster) -> dict[str, str]:
    """rioxarray saves attributes as tags, but no coordinates. They are texts, because it refuses to
    save a choice of bands under a list that is too long."""
    lists = {
        "wavelength": [band.wavelength for band in layout.bands],
        "fwhm": [band.fwhm for band in layout.bands],
    }
    known = {name: values for name, values in lists.items() if all(values)}
    if "wavelength" not in known:
        return {}
    if not all(band.good for band in layout.bands):
        known["bbl"] = [int(band.good) for band in layout.bands]
    texts = {name: f"{{{', '.join(map(str, values))}}}" for name, values in known.items()}
    return texts | {"wavelength_units": "nm"}


def _attributes(hs: Any, layout: Raster, chosen: list[int], count: int) -> dict[str, Any]:
    attrs = {key: value for key, value in hs.attrs.items() if key not in _OF_THE_OLD_GRID}
    for key in filter(attrs.__contains__, _PER_BAND):
        if np.shape(attrs[key]) == (count,):
            attrs[key] = tuple(attrs[key][index] for index in chosen)
    attrs = {
        key: value
        for key, value in attrs.items()
        if not (key.startswith("STATISTICS_") or (count > 1 and is_first_bands_tag(key, value)))
    }
    if "scales" in attrs:  # it may have been that of more bands than the array had
        attrs["scales"], attrs["offsets"] = zip(
            *((band.scale, band.offset) for band in layout.bands), strict=True
        )
    attrs |= spectral_attributes(layout)
    if layout.nodata is not None:
        attrs["_FillValue"] = layout.dtype.type(layout.nodata)
    return attrs | dict(layout.tags)


def grid_coordinates(layout: Raster, rows: Any, columns: Any, pan: Any) -> dict[Any, Any]:
    """The guide's own values where it has them, so that the two arrays align exactly."""
    computed: list[np.ndarray | None] = [None, None]
    if (transform := layout.transform) and not (transform.b or transform.d):
        steps = (transform.f, transform.e), (transform.c, transform.a)
        computed = [
            at + step * (np.arange(n) + 0.5)
            for (at, step), n in zip(steps, layout.shape, strict=True)
        ]
    given = pan if isinstance(pan, list | tuple) else [pan]
    guides = [as_one_array(one) for one in given if is_xarray(one)]
    found: dict[Any, Any] = {}
    for position, (dim, values) in enumerate(zip((rows, columns), computed, strict=True)):
        found |= {} if values is None else {dim: (dim, values)}
        for guide in guides:
            own = guide.coords.get(guide.dims[axes_of(guide, None)[1 + position] or 0])
            if (
                own is not None
                and (part := _matching(own.values, values, layout.shape[position])) is not None
            ):
                found[dim] = dim, part, own.attrs
    return found


def _matching(own: np.ndarray, wanted: np.ndarray | None, size: int) -> np.ndarray | None:
    if wanted is None:
        return own if len(own) == size else None
    first = int(abs(own - wanted[0]).argmin())
    part = own[first : first + size]
    tolerance = 0.2 * abs(wanted[-1] - wanted[0]) / max(size - 1, 1)
    return part if len(part) == size and abs(part - wanted).max() <= tolerance else None
