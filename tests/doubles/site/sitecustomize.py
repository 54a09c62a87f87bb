"""Gives the processes that a test starts, such as doctor's and Dask's, the doubles too."""

import os
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))

from doubles import cuda
from rhopnn_scenes.backends import gpu

machine, gpu.TILE_SIZES = cuda.Machine(), {64: 0}
machine.faults.update(filter(None, os.environ.get("STANDIN_FAULTS", "").split(",")))
sys.modules.update(cuda.modules(machine))
