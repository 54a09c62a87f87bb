"""Refuses a stream file whose checksum holds, but whose numbers cannot be right."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

import numpy as np

from rhopnn_runtime.errors import InputError
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.image.windows import shape_of
from rhopnn_runtime.image.workers import Workers
from rhopnn_runtime.method.comparison import Comparison
from rhopnn_runtime.method.forward import Forward
from rhopnn_runtime.method.host import HostOperations
from rhopnn_runtime.method.inputs import Steering
from rhopnn_runtime.method.network import HALO, WEIGHT_SHAPES, check_weights
from rhopnn_runtime.streaming.memory import resized
from rhopnn_runtime.streaming.rendering import geometries


@contextmanager
def sound_numbers(name: object) -> Iterator[None]:
    """Turns whatever wrong numbers raise into one error that names their file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name}: its numbers are unsound ({cause}); make it again") from error


def check_sound(file: StreamFile, name: object) -> None:
    with sound_numbers(name), closing(Workers()) as workers:
        _check(file, workers)


def _check(file: StreamFile, workers: Workers) -> None:
    design, sensor, first = file.design, file.sensor, file.passes[0]
    for numbers in (*file.passes, file.watching):
        for name, value in numbers.items():
            if value.dtype != np.float32 or not np.isfinite(value).all():
                raise ValueError(f"{name} is not finite")
    for kind in ("images", "bands", "cube", "guide", "context", "steps"):
        if len({len(x) for name, x in first.items() if name.startswith(f"{kind}.")}) > 1:
            raise ValueError(f"the numbers of its {kind} differ in length")
    screens = (file.watching[f"screen.{name}"] for name in ("means", "live", "sizes", "mixing"))
    fits = {len(x) for x in screens} == {sensor.cube_bands} and design.tiling.tile[
        1
    ] <= sensor.columns
    fits &= len(sensor.bands) in (0, file.made) and all(
        0 < n <= sensor.cube_bands for n in sensor.bands
    )
    if not (fits and min(design.tiling.tile) > 0):
        raise ValueError("they do not fit its bands and columns")
    for rank in range(1, design.networks + 1):
        check_weights({name: first[f"network{rank}.{name}"] for name in WEIGHT_SHAPES})
    for graph in file.graphs.values():
        graph.weights_from(first)
    # The smallest tile shows whether all shapes fit each other.
    design = resized(design, *(ratio.denominator for ratio in design.tiling.ratios))
    silent = [lambda band, _: band[HALO:-HALO, HALO:-HALO] * 0] * design.networks
    forward, given = Forward(design, HostOperations(first, workers, silent)), design.tiling.given
    cube = np.ones((design.cube_bands, *shape_of(given)), np.float32)
    guide = np.ones((design.guide_bands, *shape_of(design.tiling.on_guide(given))), np.float32)
    factors = forward(forward.prepare(cube, guide, (True, True), Steering()), Steering())
    if not all(
        np.isfinite(x).all() for x in (*factors.components, *(x.rest for x in factors.rests))
    ):
        raise ValueError("they turn flat ground into NaN")
    geometries(forward.bands)
    comparison = Comparison(design.tiling, HostOperations(file.watching, workers))
    comparison.reduced(comparison.guide_image(guide), None)
    comparison.probes.mix("unmixing", np.ones((sensor.cube_bands, 1, 1), np.float32))
