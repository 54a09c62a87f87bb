"""Presents a raster to xarray, which then reads only the parts that are used."""

from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from rhopnn.api.data_array import grid_coordinates, spatial_reference, spectral_attributes
from rhopnn_runtime.errors import reading
from rhopnn_runtime.image.windows import spans
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.provenance import ALL_TAGS

_CHUNK = 2048  # pixels a side, for `chunks={}`


class _Pixels(BackendArray):
    """A cube's pixels, or with `plane` one of its two geolocation arrays."""

    def __init__(self, source: str, cube: Raster, plane: int | None = None) -> None:
        self._source, self._plane = source, plane
        self._raster = cube.geolocation if plane is not None and cube.geolocation else cube
        self.shape = (cube.count, *cube.shape) if plane is None else cube.shape
        self.dtype = self._raster.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopened, (self._source, self._plane)  # for Dask's workers

    def __deepcopy__(self, memo: object) -> "_Pixels":
        return self

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        raster, key = self._raster, key if self._plane is None else (self._plane, *key)
        places = [np.arange(n)[k] for n, k in zip((raster.count, *raster.shape), key, strict=True)]
        shape = [len(at) for at in places if at.ndim]
        bands, rows, columns = map(np.atleast_1d, places)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        window = [slice(int(at.min()), int(at.max()) + 1) for at in (rows, columns)]
        sizes = [span.stop - span.start for span in window]
        is_whole = sizes == [len(rows), len(columns)] and all(
            (np.diff(at) == 1).all() for at in (rows, columns)
        )
        inside: Any = (
            ... if is_whole else (slice(None), *np.ix_(rows - rows.min(), columns - columns.min()))
        )
        pixels = np.empty((len(bands), len(rows), len(columns)), self.dtype)
        at_once = max((64 << 20) // (sizes[0] * sizes[1] * self.dtype.itemsize), 1)
        for some in spans(len(bands), at_once):
            with reading(raster.name, "an image"):
                found = raster.reader(bands[some].tolist(), (window[0], window[1]))
            pixels[some] = np.ma.filled(found, raster.declared_nodata)[inside]
        return pixels.reshape(shape)


def _reopened(source: str, plane: int | None) -> _Pixels:
    return _Pixels(source, open_raster(source, "output"), plane)


class CubeBackend(BackendEntrypoint):
    open_dataset_parameters = "filename_or_obj", "drop_variables", "mask_and_scale"

    def open_dataset(  # type: ignore[override]
        self, filename_or_obj: str, *, drop_variables: object = None, mask_and_scale: bool = False
    ) -> xarray.Dataset:
        source = filename_or_obj
        cube, dims = open_raster(source, "output"), ("band", "y", "x")
        pixels = indexing.LazilyIndexedArray(_Pixels(source, cube))
        variable = xarray.Variable(dims, pixels, _attributes(cube))
        coordinates = _band_coordinates(cube) | grid_coordinates(cube, "y", "x", None)
        for plane, name in enumerate(("longitude", "latitude") if cube.geolocation else ()):
            coordinates[name] = dims[1:], indexing.LazilyIndexedArray(_Pixels(source, cube, plane))
        dataset = xarray.Dataset({"cube": variable}, coordinates)
        dataset = xarray.decode_cf(
            dataset, mask_and_scale=mask_and_scale, decode_times=False, decode_timedelta=False
        )
        encoding = dataset.variables["cube"].encoding
        encoding["preferred_chunks"] = {"band": 1, "y": _CHUNK, "x": _CHUNK}
        if (reference := spatial_reference(cube)) is not None:
            dataset.coords["spatial_ref"] = (), 0, reference
            dataset.variables["cube"].encoding = encoding | {"grid_mapping": "spatial_ref"}
        return dataset


def _band_coordinates(cube: Raster) -> dict[str, Any]:
    found: dict[str, Any] = {"band": np.arange(1, cube.count + 1)}
    for name in ("wavelength", "fwhm"):
        if any(values := [getattr(band, name) for band in cube.bands]):
            found[name] = "band", np.array(values, float), {"units": "nm"}
    if not all(good := [band.good for band in cube.bands]):
        found["good_wavelengths"] = "band", good
    if len({(band.scale, band.offset) for band in cube.bands}) > 1:
        for name in ("scale", "offset"):
            found[name] = "band", [getattr(band, name) for band in cube.bands]
    return found


def _attributes(cube: Raster) -> dict[str, Any]:
    """In rioxarray's words."""
    attributes: dict[str, Any] = {n: v for n, v in cube.tags.items() if n in ALL_TAGS}
    scales, offsets = zip(*((band.scale, band.offset) for band in cube.bands), strict=True)
    if len({*zip(scales, offsets, strict=True)}) > 1:
        attributes |= {"scales": scales, "offsets": offsets}
    elif (scales[0], offsets[0]) != (1, 0):
        attributes |= {"scale_factor": scales[0], "add_offset": offsets[0]}
    if len(units := {band.unit for band in cube.bands}) == 1 and cube.bands[0].unit:
        attributes["units"] = units.pop()
    if cube.declared_nodata is not None:
        attributes["_FillValue"] = cube.dtype.type(cube.declared_nodata)
    return attributes | spectral_attributes(cube)
