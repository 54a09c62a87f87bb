"""Finishes a tile's array with what the host knows of its lines: dead bands, gaps and late mixes.

On clean lines this touches no pixel.
"""

import numpy as np

from rhopnn_runtime.image.encoding import Encoding
from rhopnn_runtime.method.gaps import HUGE
from rhopnn_runtime.streaming.runner import Runner
from rhopnn_runtime.streaming.window import Window


class Finishing:
    """It notes what it needs of the windows, which may have moved on when the pixels come."""

    def __init__(self, runner: Runner, cube: Window, guide: Window) -> None:
        self._file = runner.file
        file, tiling = runner.file, runner.design.tiling
        near = tiling.window(tiling.near)[0]
        # For each band or mix that is made: the cube's bands that it needs.
        if file.sensor.bands:
            self._sources = np.eye(file.sensor.cube_bands, dtype=bool)[
                np.array(file.sensor.bands) - 1
            ]
        else:
            self._sources = file.passes[0]["bands.mixes"] != 0
        self._dead = cube.notes["dead"][:, near].copy()
        troubled = np.flatnonzero(cube.gaps[:, near].any(axis=1) & self._sources.any(axis=0))
        self._gaps = (
            dict(zip(troubled.tolist(), cube.values[troubled, near] >= HUGE, strict=True))
            if troubled.size
            else {}
        )
        self._hidden = (
            guide.values[:, guide.tile].max(axis=0) >= HUGE
            if guide.gaps[:, guide.tile].any()
            else None
        )
        self._nearest: list[tuple[np.ndarray, np.ndarray]] = []
        if self._gaps or not np.isnan(self._dead[self._sources.any(axis=0)]).all():
            self._nearest = runner.nearest()

    def __call__(self, pixels: np.ndarray, encoding: Encoding, is_masked: bool) -> np.ndarray:
        """As `apply` gives it: masked, if the cube can have gaps that its type cannot show."""
        gaps, has_gaps = (
            np.zeros(pixels.shape, bool),
            self._hidden is not None,
        )  # untouched, it is free
        if self._hidden is not None:
            lines = np.flatnonzero(self._hidden[: pixels.shape[1]].any(axis=1))
            gaps[:, lines] = self._hidden[lines]
        late = self._file.late_mixes
        for band, (rows, columns) in enumerate(self._nearest):
            sources, rows = np.flatnonzero(self._sources[band]).tolist(), rows[: pixels.shape[1]]
            if missing := [self._gaps[n] for n in sources if n in self._gaps]:
                low = np.logical_or.reduce(missing)
                lines = np.flatnonzero(low.any(axis=1)[rows])
                gaps[band, lines] |= low.take(columns, axis=1)[rows[lines]]
                has_gaps |= bool(lines.size)
            dead = self._dead[sources][:, rows]
            if (lines := np.flatnonzero(~np.isnan(dead).all(axis=0))).size:
                if self._file.gives_mixes:  # such a mix would mislead
                    gaps[band, lines] = has_gaps = True
                values = np.nanmax(dead[:, lines], axis=0)[:, None].repeat(pixels.shape[2], 1)
                pixels[band, lines] = encoding.encode(values.astype(float), ~gaps[band, lines])
        if late is not None:
            gaps = np.array([gaps[row != 0].any(axis=0) for row in late])
            pixels = np.where(
                gaps, np.float32(np.nan), np.tensordot(late, np.nan_to_num(pixels), 1)
            )
        if not (is_masked or (has_gaps and pixels.dtype.kind != "f")):
            return pixels
        return np.ma.MaskedArray(pixels, gaps)
