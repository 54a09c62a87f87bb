"""The keyword options of the Python API. Each has the name and meaning of its command-line flag."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from rhopnn.runs.choices import PathLike
from rhopnn.runs.progress import Progress


class SceneOptions(TypedDict, total=False):
    """Which pixels to use, and how the HS samples them."""

    bands: str | Sequence[int] | None
    wavelengths: str | Sequence[float] | None
    bounds: str | Sequence[float] | None
    bounds_crs: Any
    band_wavelengths: Any  # a path, a text or numbers
    bad_bands: str | Sequence[int | str] | None
    src_nodata: float | str | None
    pan_bands: str | Sequence[int | str] | None
    resolution: float | None
    mask: Any  # a path, an array or polygons, or a list of them
    mask_band: int | str | None
    mask_values: str | Sequence[float] | None
    mask_bits: str | Sequence[int] | None
    pan_mask: Any
    pan_mask_band: int | str | None
    pan_mask_values: str | Sequence[float] | None
    pan_mask_bits: str | Sequence[int] | None
    no_product_masks: bool
    register: str | None
    mtf_gain: float | str | None
    config: PathLike | Mapping[str, Any] | None
    overwrite: bool
    progress: Progress


class EvaluateOptions(SceneOptions, total=False):
    report: PathLike | None


class _Running(SceneOptions, total=False):
    gamma: float | None
    device: str | None
    precision: str | None
    max_memory: str | int | None


class _Tuning(_Running, total=False):
    preset: str | None
    spatial_loss: str | None
    seed: int | None
    components: int | str | None
    init: Any  # a Bundle or its path


class _Writing(_Running, total=False):
    strict_bound: bool
    align_to: str | None
    networks: int | None
    backend: str | None
    tile_size: int | None
    engine: PathLike | None
    format: str | None
    dtype: Any
    creation_options: Mapping[str, Any] | None
    stac: bool
    datetime: Any  # a text in ISO 8601, or a datetime


class _Resuming(TypedDict, total=False):
    resume: bool


class TuneOptions(_Tuning, _Resuming, total=False):
    bundle_precision: str | None


class ApplyOptions(_Writing, _Resuming, EvaluateOptions, total=False):
    quality: PathLike | None
    uncertainty: PathLike | None


class BatchOptions(_Tuning, _Writing, total=False):
    method: str | None
    no_tune: bool


class SharpenOptions(TuneOptions, ApplyOptions, BatchOptions, total=False):
    save_bundle: PathLike | None


class ValidateOptions(SceneOptions, total=False):
    no_tune: bool


class ExpandOptions(_Resuming, total=False):
    bands: str | Sequence[int] | None
    wavelengths: str | Sequence[float] | None
    bounds: str | Sequence[float] | None
    bounds_crs: Any
    format: str | None
    creation_options: Mapping[str, Any] | None
    overwrite: bool
    progress: Progress
