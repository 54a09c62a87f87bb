"""Sharpens a scene band by band, while another thread writes the band before."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from rhopnn.pipeline.output import ArrayOutput, FileOutput
from rhopnn.pipeline.progress import track
from rhopnn_runtime.backends.base import Backend
from rhopnn_runtime.fusion.arrays import HostArrays, usable_threads
from rhopnn_runtime.fusion.model import Model
from rhopnn_runtime.fusion.sharpener import Finished, Sharpener
from rhopnn_runtime.network.architecture import Weights
from rhopnn_runtime.network.scaling import Scaling
from rhopnn_runtime.scene.pair import Scene
from rhopnn_runtime.stopwatch import Stopwatch

_BASELINE_TILE = 256


def stream_bands(
    scene: Scene,
    scaling: Scaling,
    backend: Backend | None,
    weights: Callable[[int], Weights | None],
    bound: float | None,
    output: ArrayOutput | FileOutput,
    stopwatch: Stopwatch,
    progress: bool | None,
) -> None:
    """Continues from the bands that `output` already holds. Baselines have no back end."""

    def write(finished: Finished) -> None:
        output.add(*finished())

    done, total = len(output.qualities), len(scene.indexes)
    with ThreadPoolExecutor(1) as writer, ThreadPoolExecutor(usable_threads()) as pool:
        with stopwatch("prepare"):
            arrays = backend.arrays(scene.sampling, pool) if backend else HostArrays(pool)
            model = Model(scene, scaling, arrays, backend.tile_size if backend else _BASELINE_TILE)
            sharpener = Sharpener(model, backend, output.encoding, bound, stopwatch)
        bands = scene.read_bands(done)
        writing: Future[None] = writer.submit(lambda: None)
        for position in track(range(done, total), "Sharpening", total, progress, done):
            with stopwatch("read"):
                values, valid = next(bands)
                band_weights = weights(position)
            good = scene.bands[position].good
            finished = sharpener.sharpen(values, valid, good, band_weights)
            with stopwatch("write"):
                writing.result()
            writing = writer.submit(write, finished)
        with stopwatch("write"):
            writing.result()
