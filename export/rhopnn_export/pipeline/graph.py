"""A bundle as one ONNX graph for a tile of a fixed size."""

import json
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from rhopnn_export.graph import IR_VERSION, OPSET
from rhopnn_export.pipeline.channels import fitted_of, for_components, for_one_band
from rhopnn_export.pipeline.filtering import Grids
from rhopnn_export.pipeline.methods import Networks
from rhopnn_export.pipeline.stages import Stages
from rhopnn_export.pipeline.tracing import Tensor, Trace
from rhopnn_runtime.errors import InputError, warn
from rhopnn_runtime.image.windows import Window, shape_of
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.streaming.interface import CUBE, ERROR, GUIDE, SHARP
from rhopnn_scenes.bundles.bundle import Bundle

MARGIN = 12  # HS pixels; with this many, a seam is far below the method's own error
_NETWORKS = 3  # the first components hold nearly all that the network gains
_SLACK = 2  # HS pixels
_NEAR = 4  # HS pixels around the tile that its spectral error needs
_WITHOUT_NETWORK = 4  # the outer HS pixels of a margin, whose correction would not reach the tile
_LARGEST_DENOMINATOR, _ANY_RATIO = 4, 12  # a side of 12 suits every such ratio
_STREAM_LINES = 16
_LARGEST_TENSOR = 2**31 - 1  # TensorRT's limit
_ABOUT = (
    "Sharpens one tile of a hyperspectral cube. Give it `cube` and `guide`, which cover the same "
    "ground, as float32 (1, bands, rows, columns) in their stored units, each with the margin on "
    "every side. Mirror the images where the margin passes their edge. NaN and the nodata value "
    "are gaps. `sharp` is the tile without its margin, with NaN in gaps. `spectral_error` is each "
    "band's error on that tile, where plain interpolation has 1."
)


class Pipeline:
    """`tile` and `margins` are (rows, columns) of HS pixels, and `positions` chooses among the
    bundle's bands. A bundle of components makes all bands in one pass. Any other takes one band in
    each pass, with that band's weights."""

    def __init__(
        self,
        bundle: Bundle,
        tile: Sequence[int],
        margins: Sequence[int] | None = None,
        precision: str = "float32",
        positions: Sequence[int] | None = None,
    ) -> None:
        self._bundle, self._fitted, self.precision = bundle, fitted_of(bundle), precision
        self._positions = list(positions or range(len(bundle.bands)))
        self.layout, self.guide_bands = self._fitted.layout, self._fitted.guide_bands
        self.cube_bands, self.grids = bundle.source_bands, self._grids()
        self.ratios = self.grids.ratios
        self.tile = tuple(tile)
        step = math.lcm(*(ratio.denominator for ratio in self.ratios))
        self.margins = tuple(margins or [_rounded_up(MARGIN + self.grids.slack - _SLACK, step)] * 2)
        self.indexes = [bundle.bands[position].band - 1 for position in self._positions]
        # For each pass, the cube's bands that it takes.
        self.passes = (
            [slice(None)] if bundle.components else [slice(n, n + 1) for n in self.indexes]
        )
        self._check_sizes()

    def _grids(self) -> Grids:
        layout, bundle = self.layout, self._bundle
        ratios = tuple(Fraction(r).limit_denominator(_LARGEST_DENOMINATOR) for r in layout.ratios)
        if not (layout.is_aligned and np.allclose([*map(float, ratios)], layout.ratios, 1e-4)):
            warn(
                f"{bundle.path or 'the bundle'} was tuned on two grids that do not nest, but a "
                "graph cannot resample; give it a guide on the cube's grid, "
                f"{ratios[0]} times as fine"
            )
            offsets = tuple(float(ratio - 1) / 2 for ratio in ratios)
        else:
            offsets = tuple(np.add(layout.phases, bundle.shift).tolist())
        spread = abs(self._fitted.tensors["bands.offset"]).max(axis=0)
        sizes = np.array(ratios, float)
        farthest = ((abs(offsets - (sizes - 1) / 2) + spread) / sizes).max()
        return Grids(ratios, offsets, bundle.mtf_gain, max(_rounded_up(farthest, _SLACK), _SLACK))

    def _check_sizes(self) -> None:
        for side, margin, ratio in zip(self.tile, self.margins, self.ratios, strict=True):
            if side < 1 or margin < 0:
                raise InputError("a tile needs at least one pixel, and a margin cannot be negative")
            if side % ratio.denominator or margin % ratio.denominator:
                raise InputError(
                    f"at a ratio of {float(ratio):g}, the tile and its margin must be multiples of "
                    f"{ratio.denominator} HS pixels"
                )
        channels = max(self.shapes[SHARP][1], 48)  # the network's widest layer
        if channels * math.prod(self.shapes[GUIDE][2:]) > _LARGEST_TENSOR:
            raise InputError(
                f"a tile of {self.tile[0]} x {self.tile[1]} with its margin has more values than "
                "TensorRT can address; choose a smaller one, or fewer bands"
            )

    def _window(self, beyond: int) -> Window:
        """The tile within the input, and up to this much of the margin."""
        rows, columns = (
            slice(margin - more, margin + side + more)
            for side, margin, ratio in zip(self.tile, self.margins, self.ratios, strict=True)
            for more in [min(_rounded_up(beyond, ratio.denominator), margin)]
        )
        return rows, columns

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        given, is_mixed = self._window(max(self.margins)), bool(self._bundle.components)
        outputs = len(self.indexes) if is_mixed else 1
        return {
            CUBE: (1, self.cube_bands if is_mixed else 1, *shape_of(given)),
            GUIDE: (1, self.guide_bands, *shape_of(self.grids.on_guide(given))),
            SHARP: (1, outputs, *shape_of(self.grids.on_guide(self._window(0)))),
            ERROR: (1, outputs),
        }

    def _traced(self, number: int) -> Trace:
        bundle, near = self._bundle, self._window(_NEAR + self.grids.slack - _SLACK)
        if bundle.components:
            tensors, outputs = for_components(self._fitted, self._positions), self.indexes
            count, last = min(_NETWORKS, len(tensors["images.scale"])), len(bundle.components) - 1
            weights = [bundle.image_weights(min(rank, last)) for rank in range(count)]
        else:
            tensors, outputs = for_one_band(self._fitted, self._positions[number]), [0]
            weights = [bundle.weights(self._positions[number])]
        corrected = self._window(max(max(self.margins) - _WITHOUT_NETWORK, _NEAR))
        networks = Networks(weights, self.precision, self.grids.on_guide(corrected))
        is_paper, trace = bundle.settings.preset == "paper", Trace()
        stages = Stages(
            tensors, self.layout, self.grids, outputs, networks, self._window(0), near, is_paper
        )
        results = stages.run(*(Tensor(trace, name, self.shapes[name]) for name in (CUBE, GUIDE)))
        for result, name in zip(results, (SHARP, ERROR), strict=True):
            (node,) = (node for node in trace.nodes if node.name == result.name)
            node.output[0] = name
        return trace

    @cached_property
    def _first(self) -> Trace:
        return self._traced(0)

    def weights(self, number: int = 0) -> Weights:
        """All that a pass injects, by name."""
        return (self._traced(number) if number else self._first).weights

    def graph(self, weights: Weights, metadata: Mapping[str, Any] | None = None) -> bytes:
        return self._model({**weights, **self._first.constants}, {}, metadata or {})

    def blank_graph(self) -> bytes:
        """The same for every bundle of this sensor. Its weights are distinct and not zero, so that
        no compiler merges or drops any."""
        random = np.random.default_rng(0)
        return self.graph(
            {
                name: random.uniform(0.1, 0.9, value.shape).astype(value.dtype)
                for name, value in self.weights().items()
            }
        )

    def graph_without_weights(self) -> bytes:
        """It takes them as inputs."""
        return self._model(self._first.constants, self.weights(), {})

    def metadata(self) -> dict[str, Any]:
        records = [self._bundle.bands[position] for position in self._positions]
        return {
            "tile": self.tile,
            "margin": self.margins[0],
            "ratio": [*map(float, self.ratios)],
            "first_centre": self.grids.offsets,
            "mtf_gain": self.grids.mtf_gain,
            "cube_bands": self.shapes[CUBE][1],
            "guide_bands": self.guide_bands,
            "output_bands": [record.band for record in records][: self.shapes[SHARP][1]],
            "wavelengths": [record.wavelength for record in records][: self.shapes[SHARP][1]],
            "nodata": self.layout.nodata,
            "guide_nodata": self.layout.guide_nodata,
            "precision": self.precision,
            "weights": list(self.weights()),
        }

    def _model(self, held: Weights, asked: Weights, metadata: Mapping[str, Any]) -> bytes:
        def declared(*names: str) -> list[Any]:
            return [
                helper.make_tensor_value_info(n, TensorProto.FLOAT, self.shapes[n]) for n in names
            ]

        inputs = declared(CUBE, GUIDE) + [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
            for name, x in asked.items()
        ]
        tensors = [numpy_helper.from_array(value, name) for name, value in held.items()]
        model = helper.make_model(
            helper.make_graph(self._first.nodes, "rhopnn", inputs, declared(SHARP, ERROR), tensors),
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
            producer_name="rhopnn",
            doc_string=_ABOUT,
        )
        helper.set_model_props(model, {key: json.dumps(value) for key, value in metadata.items()})
        return bytes(model.SerializeToString())


def stream_pipeline(
    bundle: Bundle, positions: Sequence[int], lines: int | None, columns: int | None, precision: str
) -> Pipeline:
    """For tiles of a strip's whole width, which need a margin only above and below."""
    smallest = Pipeline(bundle, (_ANY_RATIO, _ANY_RATIO), None, precision, positions)
    rows = _rounded_up(lines or _STREAM_LINES, smallest.ratios[0].denominator)
    tile, margins = (rows, columns or _ANY_RATIO), (smallest.margins[0], 0)
    return Pipeline(bundle, tile, margins, precision, positions)


def _rounded_up(value: float, step: int) -> int:
    return math.ceil(value / step) * step
