"""The report's charts, as SVG."""

from collections.abc import Sequence
from io import BytesIO

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rhopnn_scenes.bundles.bundle import BandRecord
from rhopnn_scenes.image.resampling import SmoothMap, grid
from rhopnn_scenes.quality.evaluation import BandEvaluation
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import Settings

_BLUE, _ORANGE, _GREY = "#1f6fb2", "#d9730d", "#6b7280"
_MOST_LINES = 8


def _canvas(panels: int = 1, height: float = 2.8) -> tuple[Figure, list[Axes]]:
    figure = Figure((10, height), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _svg(figure: Figure) -> bytes:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper right", ncols=len(labels) or 1, frameon=False)
    encoded = BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "rhopnn"}):
        figure.savefig(encoded, format="svg", metadata={"Date": None, "Creator": None})
    return encoded.getvalue()


def _spectral_axis(
    axes: Axes, bands: Sequence[BandEvaluation | BandRecord], name: str = "Band"
) -> np.ndarray:
    known = all(band.wavelength for band in bands)
    axes.set_xlabel("Wavelength (nm)" if known else name)
    return np.array([band.wavelength if known else band.band for band in bands], float)


def _thresholds(axes: Axes, settings: Settings) -> None:
    axes.axhline(settings.gamma, color="black", linewidth=1, label=f"γ high = {settings.gamma:.2g}")
    low = settings.lower_threshold
    axes.axhline(low, color=_GREY, linewidth=1, linestyle="--", label=f"γ low = {low:.2g}")
    axes.set_ylim(bottom=0)


def errors(bands: Sequence[BandEvaluation], settings: Settings) -> bytes:
    figure, (axes,) = _canvas()
    x = _spectral_axis(axes, bands)
    axes.plot(x, np.array([band.e for band in bands], float), ".", color=_BLUE, label="$e_b$")
    axes.axhline(settings.gamma, color="black", linewidth=1, label=f"bound, {settings.gamma:.2g}")
    axes.set_ylim(bottom=0)
    return _svg(figure)


def spatial_losses(bands: Sequence[BandEvaluation]) -> bytes:
    figure, (axes,) = _canvas(height=2.2)
    losses = np.array([band.spatial_loss for band in bands], float)
    axes.plot(_spectral_axis(axes, bands), losses, ".", color=_ORANGE, label="spatial loss")
    axes.set_ylim(0, 1)
    return _svg(figure)


def spectra(
    bands: Sequence[BandEvaluation], samples: Sequence[tuple[str, np.ndarray, np.ndarray]]
) -> bytes:
    figure, panels = _canvas(len(samples) or 1)
    for axes, (title, before, after) in zip(panels, samples, strict=False):
        x = _spectral_axis(axes, bands)
        order, marker = np.argsort(x), "." if len(x) < 20 else ""
        axes.plot(x[order], before[order], marker=marker, color=_GREY, linewidth=1, label="before")
        axes.plot(x[order], after[order], marker=marker, color=_BLUE, linewidth=1, label="after")
        axes.set_title(title, fontsize=10)
    return _svg(figure)


def components(bands: Sequence[BandEvaluation], mixing: np.ndarray) -> bytes:
    figure, (axes,) = _canvas()
    x = _spectral_axis(axes, bands)
    order = np.argsort(x)
    for number, column in enumerate(mixing.T[:_MOST_LINES], 1):
        axes.plot(
            x[order], column[order] / (abs(column).max() or 1), linewidth=1, label=str(number)
        )
    axes.set_ylabel("Weight in the band")
    return _svg(figure)


def geometry(scene: Scene, field: SmoothMap) -> bytes:
    """A map of the displacement field."""
    figure, (axes,) = _canvas(1, 4.2)
    rows, columns = scene.hs_window
    extent = (columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5)
    coarse, fine = (
        grid(*(np.linspace(s.start, s.stop - 1, count) for s in scene.hs_window))
        for count in (18, 200)
    )
    sizes = axes.imshow(np.hypot(*field.at(fine)), "Blues", vmin=0, extent=extent)
    figure.colorbar(sizes, label="Local displacement, PAN pixels")
    to_hs = np.linalg.inv(scene.warped_sampling.placement.matrix)
    axes.quiver(
        *coarse[::-1], *np.tensordot(to_hs, field.at(coarse), 1)[::-1], angles="xy", color=_ORANGE
    )
    axes.set(xlabel="HS column", ylabel="HS row")
    return _svg(figure)


def steps(records: Sequence[BandRecord], name: str) -> bytes:
    figure, (axes,) = _canvas()
    x = _spectral_axis(axes, records, name)
    axes.vlines(x, 0, [record.steps for record in records], _GREY, label="spectral loss only")
    axes.vlines(
        x, 0, [record.spatial_steps for record in records], _ORANGE, label="spatial loss ON"
    )
    axes.set(ylabel="Steps", ylim=(0, None))
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _svg(figure)


def hysteresis(records: Sequence[BandRecord], settings: Settings) -> bytes:
    figure, (axes,) = _canvas()
    on = [switch for record in records for switch in record.on]
    axes.plot(
        [e for record in records for e in record.e],
        color=_BLUE,
        linewidth=0.8,
        label="$e$ on the patches",
    )
    edges = np.flatnonzero(np.diff([False, *on, False])).reshape(-1, 2)
    phases = [(start - 0.5, stop - start) for start, stop in edges]
    across = axes.get_xaxis_transform()
    axes.broken_barh(
        phases,
        (0, 1),
        transform=across,
        color=_ORANGE,
        alpha=0.18,
        linewidth=0,
        label="spatial loss ON",
    )
    axes.set(xlabel="Step, from the first image to the last", xlim=(-0.5, len(on) - 0.5))
    _thresholds(axes, settings)
    return _svg(figure)
