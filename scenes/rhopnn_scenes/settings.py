"""Every hyperparameter, the two presets, and the config file that overrides them."""

import difflib
import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from rhopnn_runtime.errors import InputError
from rhopnn_scenes.decoding import decode

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

NOMINAL_MTF_GAIN = 0.3
SCENE_SETTINGS = ("register", "mtf_gain", "phase")
_LARGEST_CONFIG = 1 << 20


def _number(default: float | str, low: float, high: float, *words: str) -> Any:
    return field(default=default, metadata={"range": (low, high), "words": words})


def _choice(*words: str) -> Any:
    return field(default=words[0], metadata={"words": words})


@dataclass(frozen=True)
class Settings:
    """The defaults are the `fast` preset. docs/method.md explains each field."""

    preset: str = _choice("fast", "paper")
    gamma: float = _number(0.65, 0.01, 10)
    gamma_low: float | str = _number("auto", 0.001, 10, "auto")
    spatial_loss: str = _choice("signed", "abs")
    register: str = _choice("auto", "off")
    mtf_gain: float | str = _number("auto", 0.01, 0.9, "auto")
    phase: float | str = _number("auto", -32, 64, "auto")
    seed: int = _number(0, 0, 2**63 - 1)
    learning_rate: float = _number(1e-4, 0, 1e6)
    beta: float = _number(6.0, 0, 1e6)
    beta_halvings: int = _number(0, 0, 20)
    epsilon: float = _number(0.007, 0, 1e6)
    coherence: float = _number(0.0, 0, 1e6)
    anchor: float = _number(0.0, 0, 1e6)
    spatial_steps: int = _number(18, 1, 10**6)
    base_steps: int = _number(20, 0, 10**6)
    eta: float = _number(0.0, 0, 1e4)
    average: float = _number(0.7, 0, 0.999)
    patch_size: int = _number(74, 16, 2048)
    batch_size: int = _number(1, 1, 64)
    border: int = _number(0, 0, 64)
    first_band_steps: int = _number(0, 0, 10**6)
    first_band_epochs: int = _number(0, 0, 10**5)
    first_band_patch_size: int = _number(74, 16, 2048)
    first_band_beta: float = _number(2.0, 0, 1e6)
    components: int | str = _number("auto", 1, 5000, "auto", "all")
    reduced_scale: float = _number(4.0, 0, 1e6)
    least_gain: float = _number(0.02, 0, 1)
    band_scale: str = _choice("own", "fixed")

    def __post_init__(self) -> None:
        for item in fields(self):
            value, words = getattr(self, item.name), item.metadata["words"]
            if isinstance(value, str) and value.strip().lower() in words:
                object.__setattr__(self, item.name, value.strip().lower())
                continue
            allowed = [repr(word) for word in words]
            if "range" in item.metadata:
                low, high = item.metadata["range"]
                whole = item.type in (int, int | str)
                is_number = isinstance(value, Real) and not isinstance(value, bool)
                if (
                    is_number
                    and low <= value <= high
                    and (not whole or isinstance(value, Integral) or value == math.floor(value))
                ):
                    object.__setattr__(self, item.name, int(value) if whole else float(value))
                    continue
                allowed.append(f"a {'whole ' * whole}number from {low:g} to {high:g}")
            raise InputError(f"{item.name} must be {' or '.join(allowed)}, not {value!r}")
        if self.lower_threshold >= self.gamma:
            raise InputError(f"gamma_low ({self.gamma_low}) must be below gamma ({self.gamma})")
        if self.preset == "paper" and isinstance(self.components, int):
            raise InputError("the paper preset works band by band; drop --components")

    @property
    def lower_threshold(self) -> float:
        """γ_low, which by default keeps the paper's proportion to γ_high."""
        return self.gamma * 0.59 / 0.65 if isinstance(self.gamma_low, str) else self.gamma_low


# Table II of the paper, and the facts of its authors' experiments that it leaves open.
_PAPER = {
    "spatial_loss": "abs",
    "mtf_gain": NOMINAL_MTF_GAIN,
    "learning_rate": 1e-5,
    "beta": 2.0,
    "beta_halvings": 3,
    "coherence": 0.0,
    "anchor": 0.0,
    "spatial_steps": 20,
    "base_steps": 80,
    "eta": 30.0,
    "average": 0.0,
    "patch_size": 300,
    "batch_size": 4,
    "border": 5,
    "first_band_steps": 0,
    "first_band_epochs": 300,
    "first_band_patch_size": 120,
    "first_band_beta": 0.5,
    "components": "all",
    "reduced_scale": 0.0,
    "least_gain": 0.0,
}
# What `fast` was in release 1.0.0, where that differs from today.
FIRST_FAST = {
    "learning_rate": 2e-4,
    "beta": 2.0,
    "coherence": 9.0,
    "anchor": 1.0,
    "spatial_steps": 2,
    "base_steps": 2,
    "eta": 1.0,
    "batch_size": 2,
    "first_band_steps": 60,
    "components": "all",
    "reduced_scale": 0.0,
}


def make_settings(values: Mapping[str, Any]) -> Settings:
    """The preset that `values` names, with the rest of `values` laid over it."""
    known = [item.name for item in fields(Settings)]
    for name in values:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {close[0]}?" if close else f"known are {', '.join(known)}"
            raise InputError(f"unknown setting {name!r}; {hint}")
    paper = Settings(preset=values.get("preset", "fast")).preset == "paper"
    # Whoever sets the number of steps gets them all, unless they set `least_gain` too.
    exact = {"least_gain": 0.0} if {"spatial_steps", "base_steps"} & set(values) else {}
    return Settings(**{**(_PAPER if paper else {}), **exact, **values})


def learned_settings(settings: Settings) -> Settings:
    """What a bundle passes on. The settings that describe one scene or run go back to the
    preset's."""
    preset = make_settings({"preset": settings.preset})
    return replace(settings, **{name: getattr(preset, name) for name in SCENE_SETTINGS})


def read_config(path: Path) -> dict[str, Any]:
    """Reads and checks a TOML or JSON file of settings."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_CONFIG + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the config file ({error.strerror}); check the path"
        ) from error
    try:
        if len(data) > _LARGEST_CONFIG:
            raise ValueError("it is larger than 1 MiB")
        text = decode(data, path).replace("\xa0", " ")
        is_json = text.lstrip().startswith("{")
        pairs = json.loads(text, object_pairs_hook=list) if is_json else tomllib.loads(text).items()
        values: dict[str, Any] = {}
        for key, value in pairs:
            name = key.strip().lower().replace("-", "_")
            if name in values:
                raise ValueError(f"{name} is set twice")
            values[name] = value
        make_settings(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a valid TOML or JSON config file: {error}") from error
    return values
