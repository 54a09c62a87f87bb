"""Makes the demo's sample from Indian Pines, by Wald's protocol.

pip install tensorly==0.10.0 && python scripts/make_sample.py
"""

from pathlib import Path

import numpy as np
from scipy import io
from tensorly.datasets import load_indian_pines

from rhopnn_scenes.scene.sampling import Axis, Sampling
from rhopnn_scenes.settings import NOMINAL_MTF_GAIN

SIDE, RATIO = 144, 6
TARGET = Path(__file__).parents[1] / "rhopnn/data/indian_pines.mat"

if __name__ == "__main__":
    source = load_indian_pines()
    wavelengths = np.array(source.ticks[1], float)
    # Four times the counts, so that rounding the blurred cube loses little.
    cube = 4.0 * np.moveaxis(source.tensor, -1, 0)[:, :SIDE, :SIDE]
    axis = Axis(RATIO, RATIO // 2, SIDE // RATIO, SIDE)
    down = Sampling(axis, axis, NOMINAL_MTF_GAIN).down
    variables = {
        "I_MS_LR": np.dstack([down(band) for band in cube]).round().astype(np.uint16),
        "I_PAN": cube[wavelengths <= 700].mean(axis=0).round().astype(np.uint16),
        "wavelengths": wavelengths[None],
    }
    io.savemat(TARGET, variables, do_compression=True)
