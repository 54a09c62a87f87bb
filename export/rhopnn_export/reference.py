"""A made-up input for an exported graph, with its right output, so that a port can be checked."""

import json
from pathlib import Path

import numpy as np

from rhopnn_runtime.engines.onnxruntime import cpu_session
from rhopnn_runtime.files.atomic import check_outputs, write_atomically
from rhopnn_runtime.files.graph import CUBE, GUIDE, Graph
from rhopnn_runtime.files.stream_file import StreamFile
from rhopnn_runtime.system import usable_threads
from rhopnn_scenes.io.places import make_folder


def write_reference(
    file: StreamFile, graph: Graph, model: bytes, folder: Path, overwrite: bool
) -> None:
    """Each tensor is a file of little-endian float32, and shapes.json has their shapes."""
    make_folder(folder)
    shapes, numbers = {**graph.inputs, **graph.outputs}, file.passes[0]
    check_outputs(
        [*(folder / f"{name}.f32" for name in shapes), folder / "shapes.json"], [], overwrite
    )

    def ground(name: str) -> np.ndarray:
        """Waves over the same ground, about as strong as the tuned scene's detail."""
        y, x = (
            (np.arange(size) + 0.5) / size * whole
            for size, whole in zip(shapes[name][2:], shapes[CUBE][2:], strict=True)
        )
        return np.sin(0.9 * y[:, None] + 0.4 * x) + np.sin(1.3 * x - 0.2 * y[:, None])

    levels, scales = numbers["guide.levels"], numbers["guide.scales"] + 1e-30
    tensors = {name: np.full(shape, name == "exposure") for name, shape in graph.inputs.items()}
    tensors[CUBE] = numbers["cube.means"][:, None, None] * (1 + 0.05 * ground(CUBE))
    tensors[GUIDE] = (levels[:, None, None] + 0.3 * ground(GUIDE)) / scales[:, None, None]
    tensors = {name: value.reshape(shapes[name]).astype("<f4") for name, value in tensors.items()}
    outputs = cpu_session(model, usable_threads()).run(list(graph.outputs), tensors)
    for name, value in (*tensors.items(), *zip(graph.outputs, outputs, strict=True)):
        write_atomically(folder / f"{name}.f32", value.astype("<f4").tobytes())
    write_atomically(folder / "shapes.json", json.dumps(shapes).encode())
