"""Runs the tuner over a scene, with checkpoints, and returns a bundle."""

from pathlib import Path

from rhopnn.pipeline.checkpoints import Checkpoints
from rhopnn.pipeline.progress import track
from rhopnn.pipeline.request import Request
from rhopnn.version import VERSION
from rhopnn_runtime.errors import require
from rhopnn_runtime.network.bundle import Bundle
from rhopnn_runtime.network.matching import match_bands, matched_weights
from rhopnn_runtime.network.scaling import Scaling
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.settings import Settings

# Weights, and their copy in a bundle.
DISK_BYTES_PER_BAND = 700_000


class Tuning:
    """Making one checks all that could refuse the job; `run` does the work."""

    def __init__(self, request: Request, settings: Settings, scene: Scene) -> None:
        self._request, self._settings, self._warm_start = request, settings, None
        if request.init:
            self._warm_start = matched_weights(request.init, match_bands(request.init, scene))
        require("torch", "train")
        from rhopnn_train.devices import torch_device, torch_precision

        self.device = torch_device(request.device)
        # float16 is for inference only: its gradients would underflow.
        wanted = network_precision(request, settings)
        self.precision = torch_precision("float32" if wanted == "float16" else wanted, self.device)

    def run(self, scene: Scene, workspace: Path | None) -> Bundle:
        from rhopnn_train.tuning.tuner import Tuner

        settings, init = self._settings, self._request.init
        scaling = init.scaling if init else Scaling.for_preset(settings.preset, scene)
        tuner = Tuner(scene, settings, scaling, self.device, self.precision, self._warm_start)
        checkpoints = Checkpoints(workspace)
        if state := checkpoints.recover():
            tuner.restore(state)
        done, total = len(checkpoints.records), len(scene.indexes)
        for record, weights in track(
            tuner.run(done), "Tuning", total, self._request.progress, done
        ):
            checkpoints.add(record, weights, tuner.state())
        return Bundle(
            settings=settings,
            scaling=scaling,
            ratio=scene.sampling.ratio,
            mtf_gain=scene.mtf_gain,
            shift=scene.shift,
            source_bands=scene.hs.count,
            bands=checkpoints.records,
            weights=checkpoints.weights,
            software=f"rhopnn {VERSION}",
        )


def network_precision(request: Request, settings: Settings) -> str:
    """The paper's inputs are raw counts, whose detail 16 bits would round away."""
    return (
        "float32" if request.precision == "auto" and settings.follows_paper else request.precision
    )
