"""Checks a caller's options, and turns them into settings and a scene."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from rhopnn.runs.choices import (
    ALIGNMENTS,
    BUNDLE_PRECISIONS,
    FORMATS,
    METHODS,
    PathLike,
    as_path,
    tile_side,
)
from rhopnn.runs.progress import Progress
from rhopnn_runtime.errors import InputError, require
from rhopnn_runtime.options import (
    BACKENDS,
    PRECISIONS,
    choice,
    device_name,
    pixel_type,
    size_in_bytes,
    whole_number,
)
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.matching import tuned_subset
from rhopnn_scenes.fusion.methods.catalogue import resolve
from rhopnn_scenes.fusion.methods.method import Method
from rhopnn_scenes.io.inputs import Sources
from rhopnn_scenes.io.times import parse_time
from rhopnn_scenes.opening.given_bands import is_a_file
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.settings import Settings, learned_settings, make_settings, read_config

_SETTINGS = ("preset", "gamma", "spatial_loss", "register", "mtf_gain", "seed", "components")
GUIDE_CHOICES = "pan_bands", "resolution"  # an output records them, so that `evaluate` can follow
_SELECTION = (
    *("bands", "wavelengths", "bounds", "bounds_crs", "src_nodata", *GUIDE_CHOICES),
    *("mask_band", "mask_values", "mask_bits", "pan_mask_band", "pan_mask_values", "pan_mask_bits"),
    *("band_wavelengths", "bad_bands"),
)


def as_bundle(value: Bundle | PathLike) -> Bundle:
    return value if isinstance(value, Bundle) else Bundle.load(value)


def _check_components(wanted: object, bundle: Bundle) -> None:
    if wanted != "auto" and (wanted == "all") == bool(bundle.components):
        how = "on components" if bundle.components else "band by band"
        raise InputError(
            f"{bundle.path or 'the bundle'} was tuned {how}, and cannot be used with "
            f"components = {wanted}; drop that option, or tune a bundle with it"
        )


def require_report() -> None:
    for module in ("jinja2", "matplotlib"):
        require(module, "report")


class Request:
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._given = given = {name: value for name, value in options.items() if value is not None}
        self.method = choice("method", given.get("method"), METHODS)
        self.backend = choice("backend", given.get("backend"), BACKENDS)
        self.precision = choice("precision", given.get("precision"), PRECISIONS)
        self.bundle_precision = choice(
            "bundle_precision", given.get("bundle_precision"), BUNDLE_PRECISIONS
        )
        self.device = device_name(given.get("device"))
        self.format = choice("format", given.get("format"), FORMATS)
        self.tile_size, self.engine = (
            tile_side(given.get("tile_size")),
            as_path(given.get("engine")),
        )
        if self.engine:
            if self.backend not in ("auto", "tensorrt") or self.device == "cpu":
                raise InputError(
                    "--engine is a TensorRT plan for a GPU; drop --backend and --device"
                )
            self.backend = "tensorrt"
        self.max_memory = size_in_bytes(given["max_memory"]) if "max_memory" in given else None
        self.networks = whole_number("networks", given.get("networks"), 0)
        self.dtype = pixel_type(given.get("dtype"))
        self.creation_options = dict(given.get("creation_options", {}))
        self.report, self.quality, self.uncertainty, self.save_bundle = (
            as_path(given.get(n)) for n in ("report", "quality", "uncertainty", "save_bundle")
        )
        self.is_strict = bool(given.get("strict_bound"))
        self.align_to = choice("align_to", given.get("align_to"), ALIGNMENTS)
        self.overwrite, self.resume = (bool(given.get(n)) for n in ("overwrite", "resume"))
        self.stac, self.time = bool(given.get("stac")), parse_time(given.get("datetime"))
        if "datetime" in given and not (self.time and self.stac):
            raise InputError(
                "--datetime goes with --stac, and is written like 2024-06-01T10:30:00Z"
            )
        self.no_tune = bool(given.get("no_tune"))
        self.progress: Progress = given.get("progress")
        self.init = as_bundle(given["init"]) if "init" in given else None

    def given(self, name: str) -> Any:
        """An option as the caller gave it, or None."""
        return self._given.get(name)

    def names(self) -> list[str]:
        return list(self._given)

    def given_settings(self) -> dict[str, Any]:
        """Those of the config file, with the options laid over them."""
        config = self._given.get("config", {})
        values = dict(config) if isinstance(config, Mapping) else read_config(Path(config))
        return values | {name: self._given[name] for name in _SETTINGS if name in self._given}

    def settings(self, bundle: Bundle | None = None) -> Settings:
        """The given ones, over the bundle's or else the preset's."""
        values = self.given_settings()
        if bundle := bundle or self.init:
            if values.get("preset", bundle.settings.preset) != bundle.settings.preset:
                raise InputError(
                    f"{bundle.path or 'the bundle'} was tuned with the {bundle.settings.preset} "
                    f"preset, and cannot be used with {values['preset']}; drop --preset"
                )
            _check_components(values.get("components", "auto"), bundle)
            if values.get("components") == "auto":
                del values["components"]  # as the bundle has it
            reset = {"gamma_low": "auto"} if "gamma" in values else {}
            values = asdict(learned_settings(bundle.settings)) | reset | values
        return make_settings(values)

    def resolved(self, settings: Settings, bundle: Bundle | None = None) -> Method:
        """The method of this run. Refuses the options that it cannot take."""
        source = bundle or self.init
        method = resolve(self.method, settings, source.scaling if source else None)
        if source and settings.band_scale != source.settings.band_scale:
            raise InputError(
                f"{source.path or 'the bundle'} was tuned with band_scale = "
                f"{source.settings.band_scale}; drop that setting, or tune a new bundle"
            )
        if method.training is None and (self.save_bundle or self.init):
            raise InputError(
                f"--method {self.method} has no weights to save or to start from; "
                "drop --save-bundle and --init"
            )
        asks_for_a_back_end = self.backend != "auto" or "cuda" in self.device or self.tile_size
        if method.training is None and asks_for_a_back_end:
            raise InputError(
                f"--method {self.method} runs on the CPU, and has no back end; "
                "drop --backend, --device, --engine and --tile-size"
            )
        if self.no_tune and (self.init or settings.preset != "fast"):
            raise InputError(
                "--no-tune uses the weights that come with the fast preset, so it cannot go with "
                "--init or --preset paper; to use a bundle as it is, run `rhopnn apply`"
            )
        return replace(method, is_strict=self.is_strict)

    def scene(
        self,
        hs: Sources,
        pan: Sources | None,
        settings: Settings,
        bundle: Bundle | None = None,
        margin: bool = False,
    ) -> Scene:
        """With `margin`, a scene that is cut to bounds also sees the ground around them."""
        selection = {name: self._given.get(name) for name in _SELECTION}
        rule = resolve(self.method, settings).sample_rule
        scene = open_scene(
            hs,
            pan,
            phase=settings.phase,
            mask=self._given.get("mask"),
            guide_mask=self._given.get("pan_mask"),
            product_masks=rule.reads_beyond and not self._given.get("no_product_masks"),
            margin=margin and rule.reads_beyond,
            keeps_wild_values=settings.preset == "paper",
            **selection,
        )
        scene = replace(scene, sample_rule=rule)
        bundle = bundle or self.init
        if bundle and selection["bands"] is None and selection["wavelengths"] is None:
            return replace(scene, indexes=tuned_subset(bundle, scene))
        return scene

    def inputs(self, scene: Scene, bundle: Bundle | None = None) -> list[Path]:
        """Every file that the run reads, and so must not write."""
        others = [
            *map(self._given.get, ("config", "band_wavelengths")),
            self.engine,
            *(b.path for b in (bundle, self.init) if b),
        ]
        named = [Path(path) for path in others if is_a_file(path)]
        return [*scene.files, *named]
