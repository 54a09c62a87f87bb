"""The network as one ONNX graph that serves every band.

It is written by hand because exporters drop zero biases and merge equal tensors, and a refit can
only replace weights that are still there under their own names.
"""

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from rhopnn_runtime.method.network import (
    HALO,
    INPUT_NAME,
    LAYERS,
    OUTPUT_NAME,
    WEIGHT_SHAPES,
    Weights,
    check_weights,
)
from rhopnn_scenes.backends.reference import random_weights

OPSET, IR_VERSION = 17, 8  # what TensorRT 10.3 reads


def build_graph(
    weights: Weights | None = None,
    precision: str = "float32",
    tile_size: int | None = None,
    weights_as_inputs: bool = False,
) -> bytes:
    """Maps float32 (N, 2, H + 16, W + 16) to float32 (N, 1, H, W), computing in `precision`.

    Without `weights` it holds distinct, non-zero placeholders. `tile_size` fixes the shape.
    """
    weights = random_weights(0) if weights is None else weights
    check_weights(weights)
    inner = helper.np_dtype_to_tensor_dtype(np.dtype(precision))
    nodes, last = [], INPUT_NAME

    def add(operator: str, name: str, *others: str, **attributes: object) -> None:
        nonlocal last
        nodes.append(
            helper.make_node(
                operator, [last, *others], [name], name, None, None, None, **attributes
            )
        )
        last = name

    if inner != TensorProto.FLOAT:
        add("Cast", "narrow", to=inner)
    for depth, (layer, shape) in enumerate(LAYERS.items()):
        if depth:
            add("Relu", f"relu{depth}")
        add("Conv", layer, f"{layer}.weight", f"{layer}.bias", kernel_shape=shape[2:])
    if inner != TensorProto.FLOAT:
        add("Cast", "widen", to=TensorProto.FLOAT)
    nodes[-1].output[0] = OUTPUT_NAME

    sizes: tuple[list[int | str], list[int | str]]
    if tile_size:
        sizes = [1, 2, *[tile_size + 2 * HALO] * 2], [1, 1, tile_size, tile_size]
    else:
        sizes = ["batch", 2, "padded_height", "padded_width"], ["batch", 1, "height", "width"]
    inputs = [helper.make_tensor_value_info(INPUT_NAME, TensorProto.FLOAT, sizes[0])]
    outputs = [helper.make_tensor_value_info(OUTPUT_NAME, TensorProto.FLOAT, sizes[1])]
    constants = []
    for name, weight_shape in WEIGHT_SHAPES.items():
        if weights_as_inputs:  # with no default, so that a forgotten one is an error
            inputs.append(helper.make_tensor_value_info(name, inner, weight_shape))
        else:
            constants.append(numpy_helper.from_array(weights[name].astype(precision), name))
    model = helper.make_model(
        helper.make_graph(nodes, "pnn", inputs, outputs, constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="rhopnn",
    )
    return bytes(model.SerializeToString())
