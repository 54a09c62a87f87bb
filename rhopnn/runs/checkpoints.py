"""Keeps each tuned band, and the tuner's state after it, in memory or in a workspace."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import load_file, save

from rhopnn.runs.workspace import PROGRESS
from rhopnn_runtime.method.network import Weights
from rhopnn_scenes.bundles.bundle import BandRecord


class Checkpoints:
    def __init__(self, workspace: Path | None) -> None:
        self._folder = workspace and workspace / PROGRESS
        self._in_memory: list[Weights] = []
        self.records: list[BandRecord] = []

    def recover(self) -> dict[str, np.ndarray] | None:
        """Reads back the bands of a broken run, and returns the tuner's state after them."""
        try:
            state, count = self._read("state")
            self.records = [
                BandRecord(**json.loads(self._read(str(i))[1])) for i in range(int(count))
            ]
        except (OSError, SafetensorError):
            return None  # none yet, or lost in a power cut: tuning again gives the same
        return state

    def add(self, record: BandRecord, weights: Weights, state: dict[str, np.ndarray]) -> None:
        if self._folder:
            self._folder.mkdir(exist_ok=True)
            self._write(str(len(self.records)), weights, json.dumps(asdict(record)))
            self._write("state", state, str(len(self.records) + 1))
        else:
            self._in_memory.append(weights)
        self.records.append(record)

    def weights(self, position: int) -> Weights:
        return load_file(self._path(str(position))) if self._folder else self._in_memory[position]

    def _path(self, name: str) -> Path:
        if self._folder is None:
            raise FileNotFoundError(name)
        return self._folder / f"tuned-{name}.safetensors"

    def _read(self, name: str) -> tuple[dict[str, np.ndarray], str]:
        with safe_open(self._path(name), "np") as file:
            return load_file(self._path(name)), file.metadata()["note"]

    def _write(self, name: str, tensors: Weights, note: str) -> None:
        staged = self._path("next")
        contiguous = {key: np.require(value, requirements="C") for key, value in tensors.items()}
        staged.write_bytes(save(contiguous, {"note": note}))
        staged.replace(self._path(name))
