"""What `sharpen` and `apply` report about a file that they wrote."""

import dataclasses
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rhopnn.runs.verdict import Verdict
from rhopnn_scenes.fusion.rendering.sharpener import UNCOUNTED
from rhopnn_scenes.settings import Settings


@dataclass(frozen=True)
class BandResult:
    band: int  # in the input, from 1
    wavelength: float | None
    e: float | None  # e_b, on the stored pixels of the whole band
    spatial_loss: float | None
    flag: str | None  # why the band needs attention; see docs/commands.md
    e_network: float | None  # e_b before back-projection
    steps: int | None  # of tuning; with components, those of the band's strongest one
    clipped: float = 0.0  # the share of its pixels that lay beyond the output type's range
    e_plain: float | None = None  # e_b for a reader who takes the cube to have no scatter
    sensor_model: str = "plain"  # what `e` was measured through: "scatter", or "plain"
    noise_gain: float | None = None  # of the band's own noise, over that of plain interpolation
    floored: float | None = None  # the share of its pixels that were cut off at zero
    # With `uncertainty`: the expected RMS error in stored units, and the share of the band's detail
    # that the guide explains.
    expected_error: float | None = None
    guide_fit: float | None = None


@dataclass(frozen=True)
class ComponentResult:
    component: int  # from 1
    share: float  # of the cube's detail, with each band measured against its noise
    steps: int | None  # of tuning


@dataclass(frozen=True)
class Result:
    """What `sharpen` or `apply` did. The attributes are the JSON keys in docs/commands.md.

    `bands` has an item for each output band, with its spectral error `e` and any `flag`.
    """

    output: Path | None
    method: str
    backend: str | None
    device: str
    precision: str
    ratio: float
    shift: tuple[
        float, float
    ]  # the mean, of the HS against the PAN: PAN pixels down and to the right
    mtf_gain: float
    settings: Settings
    seconds: dict[str, float]
    bands: list[BandResult]
    components: list[ComponentResult] = dataclasses.field(default_factory=list)
    guide_bands: int = 1
    guide_gamma: float = 1.0
    guide_fit: float | None = None
    spectrometers: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    field: dict[str, Any] | None = None
    excluded: float = 0.0  # the share of the ground that was masked in either image, or in trouble
    striped_bands: list[int] = dataclasses.field(default_factory=list)
    quality: Path | None = None
    guide_shifts: list[tuple[float, float]] = dataclasses.field(default_factory=list)
    scatter: dict[str, Any] | None = None
    device_name: str | None = None  # of a GPU
    verdict: Verdict | None = None
    mtf_gain_is_rough: bool = False
    repeats: tuple[float, float] | None = (
        None  # stored pixels for each measurement, down and across
    )
    align_to: str = "guide"  # which image kept its place
    uncertainty: Path | None = None

    @property
    def e_max(self) -> float | None:
        """The worst e_b, but for bands that are marked bad or are noisy."""
        return max(
            (b.e for b in self.bands if b.e is not None and b.flag not in UNCOUNTED), default=None
        )

    @property
    def e_plain_max(self) -> float | None:
        """The same for a reader who takes the cube to have no scatter."""
        errors = (
            b.e_plain for b in self.bands if b.e_plain is not None and b.flag not in UNCOUNTED
        )
        return max(errors, default=None)

    def to_dict(self) -> dict[str, Any]:
        """The object that --json prints."""
        paths = {"output": self.output, "quality": self.quality, "uncertainty": self.uncertainty}
        texts = {key: path and str(path) for key, path in paths.items()}
        return {**asdict(self), **texts, "e_max": self.e_max, "e_plain_max": self.e_plain_max}
