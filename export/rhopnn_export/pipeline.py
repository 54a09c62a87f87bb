"""The pipeline: a bundle as one ONNX graph, from a tile and its guide to the sharp tile."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from rhopnn_export.tracing.graphs import pipeline_graph
from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.method.gaps import GAP
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.method.operations import Numbers
from rhopnn_runtime.method.tiling import Tiling
from rhopnn_runtime.streaming.memory import is_too_large


class Pipeline:
    """`file` has the numbers. One of components makes all bands in one pass. Any other takes one
    band in each pass, with that band's weights."""

    def __init__(
        self,
        file: StreamFile,
        tile: Sequence[int],
        margin: int | None = None,
        precision: str = "float32",
        health: bool = False,
    ) -> None:
        tiling, self._file, self._precision = file.design.tiling, file, precision
        margin = tiling.margins[0] if margin is None else margin
        if min(tile) < 1 or margin < 0:
            raise InputError("a tile needs at least one pixel, and a margin cannot be negative")
        for side, ratio in zip(tile, tiling.ratios, strict=True):
            if side % ratio.denominator or margin % ratio.denominator:
                raise InputError(
                    f"at a ratio of {float(ratio):g}, the tile and its margin must be multiples of "
                    f"{ratio.denominator} HS pixels"
                )
        near = tiling.near + 4  # a caller's tiles also meet side by side, and should agree closely
        self._design = replace(
            file.design, tiling=Tiling(tiling.ratios, tuple(tile), (margin, margin), near)
        )
        if is_too_large(self._design, len(file.passes[0]["bands.floor"])):
            raise InputError(
                f"a tile of {tile[0]} x {tile[1]} with its margin has more values than TensorRT "
                "can address; choose a smaller one, or fewer bands"
            )
        if health and file.sensor.by_band:
            raise InputError(
                "--health needs all bands at once, but this bundle was tuned band by band; drop it"
            )
        self.graph = pipeline_graph(self._design, self._numbers(0), precision, health)

    def _numbers(self, number: int) -> Numbers:
        file = self._file
        nodata = {"nodata.cube": file.sensor.nodata, "nodata.guide": file.sensor.guide_nodata}
        marks = {name: np.clip([GAP if x is None else x], -GAP, GAP) for name, x in nodata.items()}
        gains = {"health.gains": np.pad(file.watching["probes.gains"], (0, 3))}  # for the guide too
        return {**file.passes[number], **file.watching, **marks, **gains}

    def weights(self, number: int = 0) -> Weights:
        """All that a pass injects, by name."""
        return self.graph.weights_from(self._numbers(number))

    def model(self, mtf_gain: float) -> bytes:
        sensor, design, weights = self._file.sensor, self._design, self.weights()
        count = self.graph.outputs["sharp"][1]
        about: dict[str, Any] = {
            "tile": design.tiling.tile,
            "margin": design.tiling.margins[0],
            "ratio": [*map(float, design.tiling.ratios)],
            "first_centre": sensor.first_centre,
            "mtf_gain": mtf_gain,
            "cube_bands": design.cube_bands,
            "guide_bands": design.guide_bands,
            "output_bands": sensor.bands[:count],
            "wavelengths": sensor.wavelengths[:count],
            "nodata": sensor.nodata,
            "guide_nodata": sensor.guide_nodata,
            "precision": self._precision,
            "networks": design.networks,
            "by_band": sensor.by_band,
            "weights": list(weights),
        }
        model = onnx.load_from_string(self.graph.holding(weights))
        onnx.helper.set_model_props(model, {key: json.dumps(value) for key, value in about.items()})
        return bytes(model.SerializeToString())
