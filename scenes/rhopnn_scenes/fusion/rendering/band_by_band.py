"""Drafts each band from that band alone, as the paper does."""

from collections.abc import Callable, Sequence

from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.fusion.arrays.operations import Image, Network
from rhopnn_scenes.fusion.components.round_trip_noise import RoundTripNoise
from rhopnn_scenes.fusion.methods.model import Model, PreparedBand, Standardised
from rhopnn_scenes.fusion.methods.recipes import Fused, NetworkRecipe, SharpImage
from rhopnn_scenes.fusion.rendering.guard import sampled
from rhopnn_scenes.fusion.rendering.sharpener import Draft
from rhopnn_scenes.stopwatch import Stopwatch

WeightSource = Callable[[int], Weights | None]


def fuse_image(
    model: Model,
    band: PreparedBand,
    noise: float,
    network: Network | None,
    weights: Weights | None,
    detail: Image,
) -> tuple[Fused, str | None]:
    """Sharpens one band or component, with `noise` in its own units. Writes its detail into
    `detail`, and returns the rest with the reason, if any, why the network was left out."""
    recipe, footprint = model.recipe, band.footprint
    assert isinstance(recipe, NetworkRecipe)
    terms, flag = recipe.terms(band.low, footprint, noise / band.scale), None
    if network and weights is not None:
        network.load(weights)
        if (fused := recipe.fuse(terms, footprint, network, detail)) is not None:
            return fused, None
        flag = "overflow"
    elif network:
        flag = "untuned"
    fused = recipe.fuse(terms, footprint, None, detail)
    assert fused
    return fused, flag


class BandByBand:
    """`noise` holds each chosen band's noise, and `weights` gives its weights, by position."""

    def __init__(
        self,
        model: Model,
        network: Network | None,
        weights: WeightSource,
        noise: Sequence[float],
        stopwatch: Stopwatch,
    ) -> None:
        self._model, self._network, self._weights = model, network, weights
        self._noise, self._stopwatch = noise, stopwatch
        self._round_trip = RoundTripNoise(model.sampling)
        if isinstance(model.recipe, NetworkRecipe):
            self._detail = model.arrays.lasting(model.scene.guide.shape)

    def draft(self, position: int, given: Standardised) -> Draft:
        model = self._model
        with self._stopwatch("prepare"):
            band = model.prepare(given, model.scene.bands[position].good)
        if band.flag:
            return Draft(band, SharpImage(band.low), band.flag)
        with self._stopwatch("infer"):
            if not isinstance(model.recipe, NetworkRecipe):
                return Draft(band, model.recipe.sharpened(band.low, band.footprint))
            fused, flag = fuse_image(
                model,
                band,
                self._noise[position],
                self._network,
                self._weights(position),
                self._detail,
            )
            sharp = SharpImage(fused.smooth, [self._detail], [1.0], sampled(model, self._detail))
        noise = self._noise[position] / band.scale * self._round_trip.lost
        return Draft(band, sharp, flag, noise_error=noise / band.exp_error)
