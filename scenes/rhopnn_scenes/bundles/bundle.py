"""A bundle: each band's weights, and what is needed to check and use them. See docs/bundle.md."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from rhopnn_runtime.errors import InputError, reading
from rhopnn_runtime.files.atomic import check_outputs
from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.bundles.bundle_file import FORMAT_VERSION, Stored, read_file, write_file
from rhopnn_scenes.bundles.fitted import Fitted, Layout
from rhopnn_scenes.bundles.scaling import BUNDLE_RULES, Scaling
from rhopnn_scenes.settings import FIRST_FAST, Settings, make_settings


@dataclass(frozen=True)
class BandRecord:
    """How one band or component was tuned. The lists have an entry for each step, measured on
    that step's patches. With components, a band's record repeats that of its strongest one."""

    band: int  # its number in the input, or among the components, from 1
    wavelength: float | None = None
    fwhm: float | None = None
    tuned: bool = False
    rolled_back: bool = False
    correlation: float | None = None  # c_b
    budget: int = 0  # N_b^max
    steps: int = 0  # N_b
    spatial_steps: int = 0  # N_b|S
    first_band_steps: int = 0  # extra steps before these; the traces start with them
    beta: float | None = None
    kept_step: int | None = None  # None where the weights are an average
    e: list[float] = field(default_factory=list)
    spatial_loss: list[float] = field(default_factory=list)
    on: list[bool] = field(default_factory=list)
    component: int | None = None  # the band's strongest component, from 1


@dataclass(frozen=True, eq=False, repr=False)
class Bundle:
    """The weights that `tune` has learned, with what `apply` needs to check and use them.

    `bands` holds a tuning record for each band, and `weights(i)` gives the six tensors that go
    with `bands[i]`. `ratio`, `mtf_gain` and `shift` describe the scene that was tuned on.

    By default the network is tuned on the cube's spectral components. `components` then holds
    their records, and each band has the record and the weights of its strongest component.

    Example:
        bundle = rhopnn.Bundle.load("scene.safetensors")
        bundle.save("small.safetensors", precision="float16")
    """

    settings: Settings
    scaling: Scaling
    ratio: float
    mtf_gain: float
    shift: tuple[float, float]
    source_bands: int  # how many the tuned cube had, chosen or not
    bands: Sequence[BandRecord]
    weights: Callable[[int], Weights]  # by position in `bands`
    software: str
    path: Path | None = None
    precision: str = "float32"
    components: Sequence[BandRecord] = ()  # empty if the bundle was tuned band by band
    component_weights: Callable[[int], Weights] | None = None  # by position in `components`
    format_version: int = FORMAT_VERSION  # of the file that it was read from
    fitted: Fitted | None = None  # what a pipeline's graph needs besides the weights

    @property
    def tuned_images(self) -> Sequence[BandRecord]:
        """The records of what has weights of its own: the components, or else the bands."""
        return self.components or self.bands

    def image_weights(self, position: int) -> Weights:
        """By position in `tuned_images`."""
        return (self.component_weights or self.weights)(position)

    def in_memory(self) -> "Bundle":
        """The same bundle, which no longer reads its weights from its file."""
        held = [*map(self.image_weights, range(len(self.tuned_images)))]
        sources = weight_sources(held.__getitem__, self.bands, self.components)
        return replace(self, **sources, path=self.path and self.path.absolute())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Bundle":
        """Opens the bundle file at `path`, of any released format version, and verifies it.

        Raises:
            InputError: The file is missing, damaged, not a bundle, or from a newer rhopnn.
        """
        return read_bundle(Path(path))

    def save(
        self, path: str | os.PathLike[str], *, precision: str = "float32", overwrite: bool = False
    ) -> Path:
        """Writes the bundle to a file, and returns its path.

        Args:
            path: The file to write, such as scene.safetensors.
            precision: "float32" (default), or "float16", which halves the size.
            overwrite: Whether to replace an existing file. Default: False.

        Raises:
            InputError: The path exists, cannot be written, or is the file that this bundle
                still reads its weights from.
        """
        if precision not in ("float32", "float16"):
            raise InputError(f"precision must be float32 or float16, not {precision!r}")
        check_outputs([Path(path)], [self.path] if self.path else [], overwrite)
        write_bundle(self, Path(path), precision)
        return Path(path)

    def __repr__(self) -> str:
        return f"Bundle({len(self.bands)} bands, preset {self.settings.preset!r})"


def weight_sources(
    stored: Callable[[int], Weights], bands: Sequence[BandRecord], components: Sequence[BandRecord]
) -> dict[str, Any]:
    """A Bundle's fields that give weights, from those of its components or else of its bands."""
    if not components:
        return {"weights": stored}
    return {
        "weights": lambda position: stored((bands[position].component or 1) - 1),
        "components": components,
        "component_weights": stored,
    }


def read_bundle(path: Path) -> Bundle:
    stored = read_file(path)
    with reading(path, "a bundle"):
        return _from_description(stored, path)


def _from_description(stored: Stored, path: Path) -> Bundle:
    description, version, weights, tensors = stored
    layout = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in (description.get("layout") or {}).items()
    }
    mix = {"guide_mix": "linear"} if description["software"] == "rhopnn 1.0.0" else {}
    scaling = Scaling(**mix | description["scaling"])
    if scaling.rule not in BUNDLE_RULES:
        raise ValueError(f"unknown scaling rule {scaling.rule!r}")
    bands, components = (
        [BandRecord(**record) for record in description.get(key, ())]
        for key in ("bands", "components")
    )
    # Version 1 lacks the later settings, and was tuned as if they had these values.
    settings = (FIRST_FAST if version == 1 else {}) | description["settings"]
    settings.setdefault("band_scale", "fixed" if scaling.rule == "full-scale" else "own")
    return Bundle(
        settings=make_settings(settings),
        scaling=scaling,
        ratio=float(description["ratio"]),
        mtf_gain=float(description["mtf_gain"]),
        shift=tuple(description["shift"]),
        source_bands=int(description["source_bands"]),
        bands=bands,
        **weight_sources(weights, bands, components),
        software=description["software"],
        path=path,
        precision=description["precision"],
        format_version=version,
        fitted=Fitted(Layout(**layout), tensors) if layout else None,  # type: ignore[arg-type]
    )


def write_bundle(
    bundle: Bundle, path: Path, precision: str = "float32", fingerprint: str | None = None
) -> None:
    """`fingerprint` is that of the run which tuned it, for `--resume` to know its own file by."""
    description = {
        "software": bundle.software,
        "precision": precision,
        "settings": asdict(bundle.settings),
        "scaling": asdict(bundle.scaling),
        "ratio": bundle.ratio,
        "mtf_gain": bundle.mtf_gain,
        "shift": bundle.shift,
        "source_bands": bundle.source_bands,
        "bands": [asdict(record) for record in bundle.bands],
        "components": [asdict(record) for record in bundle.components],
        "layout": asdict(bundle.fitted.layout) if bundle.fitted else None,
        **({"fingerprint": fingerprint} if fingerprint else {}),
    }
    fitted = bundle.fitted.tensors if bundle.fitted else {}
    write_file(path, description, bundle.image_weights, fitted)
