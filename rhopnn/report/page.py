"""One self-contained HTML page about a run or an evaluation."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import asdict
from io import BytesIO
from itertools import islice
from pathlib import Path

import jinja2
import numpy as np
from PIL import Image

from rhopnn.report import charts
from rhopnn.report.pictures import compare, composites, detail_picture, grey, guide_picture
from rhopnn.runs.result import Result
from rhopnn.runs.verdict import verdict
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.atomic import write_atomically
from rhopnn_runtime.image.windows import Window
from rhopnn_runtime.text import ranges
from rhopnn_runtime.version import VERSION
from rhopnn_scenes.bundles.bundle import BandRecord
from rhopnn_scenes.fusion.components.images import Components
from rhopnn_scenes.fusion.rendering.sharpener import FLAG_REASONS
from rhopnn_scenes.image.patches import corner_of
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.image.resampling import pixel_grid
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.quality.detail_map import excluded_share
from rhopnn_scenes.quality.evaluation import Evaluation
from rhopnn_scenes.registration.record import describe_field, describe_spectrometers
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import Settings, make_settings

_CLOSE_UP = 240  # PAN pixels a side
_MOST_THUMBNAILS, _MOST_CLOSE_UPS = 12, 4
_SPECTRA = (("Dark", 0.1), ("Middle", 0.5), ("Bright", 0.9))


def write_report(
    path: Path,
    scene: Scene,
    fused: Raster,
    evaluation: Evaluation,
    result: Result | None = None,
    records: Sequence[BandRecord] = (),
    components: Components | None = None,
    detail: Raster | None = None,
) -> None:
    """The last four add what only the run itself knows. `records` are those of the components,
    if there are any, and otherwise those of the bands."""
    settings = result.settings if result else _recorded_settings(fused)
    limits = settings or Settings()
    bands = evaluation.bands
    live = [i for i, band in enumerate(bands) if band.e is not None and not band.flag]
    chosen = composites(scene, live or range(len(bands)))
    close_ups = _close_ups(fused, next(iter(chosen.values()))[1])
    views = [
        (
            window,
            [compare(scene, fused, *one, window) for one in chosen.items()],
            guide_picture(scene, window),
        )
        for window in (None, *close_ups)
    ]
    figures = {
        "errors": charts.errors(bands, limits),
        "spatial": charts.spatial_losses(bands),
        "spectra": charts.spectra(bands, _spectra(scene, fused, close_ups[0])),
    }
    if scene.geometry.field:
        figures["geometry"] = charts.geometry(scene, scene.geometry.field)
    if components and components.basis.count:
        figures["components"] = charts.components(bands, components.mixing)
    if any(record.on for record in records):
        figures |= {
            "steps": charts.steps(records, "Component" if components else "Band"),
            "hysteresis": charts.hysteresis(records, limits),
        }
    guide_fit = scene.guide_fit or provenance(fused).get("guide_fit", scene.guide_fit)
    guide_fit = guide_fit if isinstance(guide_fit, int | float) else None
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("rhopnn.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    pages.filters |= {
        "picture": _picture,
        "figure": _figure,
        "ranges": ranges,
        "base_name": lambda name: Path(name).name,
    }
    page = pages.get_template("report.html").render(
        version=VERSION,
        scene=scene,
        fused=fused,
        views=views,
        evaluation=evaluation,
        result=result,
        field=describe_field(scene),
        spectrometers=describe_spectrometers(scene),
        guide_fit=guide_fit,
        gamma=limits.gamma,
        settings=settings and asdict(settings),
        flagged=_flagged(evaluation, result, limits.gamma),
        records=records,
        detail=detail and detail_picture(detail),
        excluded=excluded_share(scene),
        verdict=result.verdict if result else verdict(bands, limits.gamma, guide_fit),
        thumbnails=_thumbnails(components.scene) if components and components.scene else [],
        charts={name: _data_url("image/svg+xml", svg) for name, svg in figures.items()},
    )
    write_atomically(path, page.encode(errors="replace"))


def _recorded_settings(fused: Raster) -> Settings | None:
    values = provenance(fused).get("settings")
    try:
        return make_settings(values) if isinstance(values, dict) else None
    except InputError:
        return None  # from a newer version; the page is still worth making


def _flagged(evaluation: Evaluation, result: Result | None, gamma: float) -> list[tuple[str, str]]:
    groups: dict[str, list[int]] = {}
    for band in (result or evaluation).bands:
        if band.flag or (band.e or 0) > gamma:
            reason = FLAG_REASONS[band.flag] if band.flag else f"its error is above {gamma:g}"
            groups.setdefault(reason, []).append(band.band)
    return [(ranges(numbers), reason) for reason, numbers in groups.items()]


def _thumbnails(components: Scene) -> list[Image.Image]:
    return [grey(*band, _CLOSE_UP) for band in islice(components.read_bands(), _MOST_THUMBNAILS)]


def _close_ups(fused: Raster, position: int) -> list[Window]:
    """Of a grid of windows, those with the most detail that do not overlap."""
    (values,), (valid,) = fused.read([position])
    sides = [min(_CLOSE_UP, size // 2 or 1) for size in fused.shape]
    tops, lefts = (
        np.linspace(0, n - side, 9).astype(int).tolist()
        for n, side in zip(fused.shape, sides, strict=True)
    )

    def detail(window: Window) -> float:
        image = np.where(valid[window], values[window], np.nan)
        return float(np.nansum(np.sqrt(abs(np.diff(image)))))

    every = ((slice(y, y + sides[0]), slice(x, x + sides[1])) for y in tops for x in lefts)
    chosen: list[Window] = []
    for window in sorted(every, key=detail, reverse=True):
        distances = (np.subtract(corner_of(window), corner_of(other)) for other in chosen)
        if all((abs(x) >= sides).any() for x in distances) and (not chosen or valid[window].any()):
            chosen.append(window)
    return chosen[:_MOST_CLOSE_UPS]


def _spectra(
    scene: Scene, fused: Raster, window: Window
) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """For a dark, a middle and a bright pixel: its HS pixel's spectrum, and its own."""
    (pan,), (valid,) = scene.guide_mean.read([0], window)
    places = np.argwhere(valid)[np.argsort(pan[valid], kind="stable")] + [
        span.start for span in window
    ]
    samples = []
    for label, share in _SPECTRA if len(places) else ():
        row, column = places[int(share * len(places))].tolist()
        pixel = slice(row, row + 1), slice(column, column + 1)
        low = [
            int(scene.coverage.nearest_on_guide(at, pixel)[0, 0])
            for at in pixel_grid(scene.hs_window)
        ]
        before = _spectrum(scene, scene.hs.select(scene.indexes), *low)
        samples.append(
            (
                f"{label} pixel: row {row}, column {column}",
                before,
                _spectrum(scene, fused, row, column),
            )
        )
    return samples


def _spectrum(scene: Scene, cube: Raster, row: int, column: int) -> np.ndarray:
    values, valid = cube.read(range(cube.count), (slice(row, row + 1), slice(column, column + 1)))
    scales, offsets = np.array(
        [(band.scale, band.offset) for band in cube.scaled_like(scene.bands).bands]
    ).T
    return np.where(valid, values, np.nan).ravel() * scales + offsets


def _data_url(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{b64encode(data).decode()}"


def _picture(image: Image.Image) -> str:
    """Small pictures are lossless, since they are shown pixel by pixel."""
    kind, encoded = "png" if max(image.size) <= 2 * _CLOSE_UP else "jpeg", BytesIO()
    image.save(encoded, kind, quality=88, subsampling=0)
    return _data_url(f"image/{kind}", encoded.getvalue())


def _figure(value: object) -> object:
    return "–" if value is None else f"{value:.4g}" if isinstance(value, float) else value
