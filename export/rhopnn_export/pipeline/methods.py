"""The two methods on a tile. The default one is traced from the runtime's own code."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from rhopnn_export.pipeline.filtering import TracedArrays, TracedSampling, with_halo
from rhopnn_export.pipeline.tracing import Tensor, stacked
from rhopnn_runtime.image.windows import Window, padded, whole
from rhopnn_runtime.method.network import HALO, LAYERS, Weights
from rhopnn_scenes.fusion.guide.sensed_guide import GuideImage, finest_detail
from rhopnn_scenes.fusion.methods.local_gain import LocalGain
from rhopnn_scenes.fusion.methods.numbers import Numbers

# The network's inputs are of the order of 1. Held within this, no layer overflows in float16.
_LARGEST_INPUT = 256


@dataclass(frozen=True)
class Networks:
    """One network for each of the first channels. They run only on `window` of the guide."""

    weights: Sequence[Weights]
    precision: str
    window: Window

    def corrected(self, image: Tensor, first: Tensor, second: Tensor) -> Tensor:
        """`first` and `second` are the networks' inputs, with their halo."""
        rows, columns = padded(self.window, HALO)
        count, inputs = len(self.weights), []
        for given in (first, second):
            given = given.cut(1, slice(count))[rows, columns]
            inputs.append(given.apply("Clip", -_LARGEST_INPUT, _LARGEST_INPUT))
        correction = stacked(
            [self._run(n, stacked([given.channel(n) for given in inputs])) for n in range(count)]
        )
        for axis, span in enumerate(self.window, 2):
            correction = correction.pad(axis, span.start, image.dims[axis] - span.stop, "constant")
        others = [image.cut(1, slice(count, None))] if image.channels > count else []
        return stacked([image.cut(1, slice(count)) + correction, *others])

    def _run(self, number: int, features: Tensor) -> Tensor:
        trace, weights, is_narrow = (
            features.trace,
            self.weights[number],
            self.precision != "float32",
        )
        features = features.cast(self.precision) if is_narrow else features
        for depth, layer in enumerate(LAYERS):
            kernel, bias = (
                trace.weight(f"network{number + 1}.{name}", weights[name], self.precision)
                for name in (f"{layer}.weight", f"{layer}.bias")
            )
            features = (features.apply("Relu") if depth else features).convolve(kernel, bias)
        return features.cast() if is_narrow else features


class FrozenNumbers(Numbers):
    """Answers with one weight for each of a name's numbers, which has a value for each channel."""

    def __init__(self, like: Tensor, tensors: Mapping[str, np.ndarray]) -> None:
        self._trace, self._tensors = like.trace, tensors

    def __call__(self, name: str, fit: Callable[[], Sequence[float]]) -> list[Tensor]:
        columns = enumerate(self._tensors[f"images.{name}"].T)
        return [self._trace.by_channel(f"images.{name}{n}", column) for n, column in columns]


class TracedLocalGain(LocalGain):
    """`LocalGain` on tensors. A tile has no scene, so this only replaces what reads one."""

    def __init__(self, sampling: Any, context: Sequence[Tensor], unsure: Tensor) -> None:
        arrays: Any = TracedArrays()
        self._arrays, self._sampling, self._context = arrays, sampling, context
        self._unsure, self._scatter = unsure, None

    def _up(self, low: Tensor, window: Window, times: Tensor | None = None) -> Tensor:
        image = self._padded(self._sampling.up(low), window)  # type: ignore[arg-type]
        return image * times if times else image

    def _padded(self, image: Any, window: Window) -> Tensor:
        return with_halo(image, HALO)

    def sharpened_tile(
        self, low: Tensor, guide: Tensor, weights: Tensor, numbers: Numbers, networks: Networks
    ) -> tuple[Tensor, Tensor]:
        """The sharp images, and the part of `low` that they stand for. `weights` says how far each
        HS pixel counts in the local gain."""
        arrays: Any = self._arrays
        sampling: Any = self._sampling
        footprint: Any = SimpleNamespace(local_weights=weights)
        seen = sampling.down(guide)
        sensed = GuideImage(guide, seen, seen, finest_detail(arrays, seen), sampling, arrays)
        terms = self.terms_under(sensed, low, footprint, 1, numbers)
        detail, inputs = self.expand(terms, whole(sampling.guide_shape))
        detail = networks.corrected(detail, *inputs)
        fused = self.finish(terms, detail, sampling.down(detail))
        assert fused.represented is not None
        return detail + sampling.up(fused.smooth), fused.represented


def as_published(
    low: Tensor, guide: Tensor, sampling: TracedSampling, networks: Networks
) -> Tensor:
    """The paper's network sees the interpolated band and the PAN, and adds to that band."""
    band = sampling.up(low)
    return networks.corrected(band, with_halo(band, HALO), with_halo(guide, HALO))
