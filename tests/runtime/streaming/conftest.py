import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import rhopnn
import simulation


@pytest.fixture(scope="session")
def sensor(tmp_path_factory):
    """A simulated sensor of 12 bands at ratio 4, with a bundle and a stream file."""
    folder, pair = tmp_path_factory.mktemp("sensor"), simulation.pair((60, 32), 12, 4)
    bundle = folder / "b.safetensors"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
        rhopnn.sharpen(pair.hs, pair.pan, no_tune=True, save_bundle=bundle)
    file = rhopnn.export_stream(bundle, folder / "s.stream", columns=32, lines=10)

    def run(strips=((pair.hs, pair.pan),), session=None, **options):
        """The pixels, and the health of each array."""
        with rhopnn.Session(bundle, **session or {}) as opened:
            stream = opened.stream(strips, **{"lines": 10} | options)
            parts, health = zip(*((part, stream.health) for part in stream), strict=True)
        return np.ma.concatenate(parts, axis=1), health

    return SimpleNamespace(
        pair=pair, truth=pair.truth, bundle=bundle, file=file, run=run, clean=run()[0]
    )
