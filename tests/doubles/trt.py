"""TensorRT. The engine runs its graph through ONNX Runtime, with the weights last refitted.

Every public name here is held to the real bindings by test_tensorrt_contract.py, and the product
can use no name that is not here.
"""

import enum
import json
import weakref

import numpy as np
import onnx
import onnxruntime

from doubles.cuda import as_array, module_of


def module(machine, version):
    machine.builds = machine.loads = machine.refits = machine.runs = 0
    machine.build_memory = np.inf
    machine.engines = weakref.WeakSet()

    def works(name):
        assert machine["contexts"], "TensorRT crashes without a driver and a context"
        if machine["version"] < 12000:  # as in NVIDIA/TensorRT issue 2913
            raise TypeError("pybind11::init(): factory function returned nullptr")
        return f"fail {name}" not in machine.faults

    DataType = enum.Enum("DataType", {"FLOAT": "float32", "HALF": "float16"})
    BuilderFlag = enum.Enum("BuilderFlag", "REFIT REFIT_INDIVIDUAL TF32")
    MemoryPoolType = enum.Enum("MemoryPoolType", "WORKSPACE")

    class NetworkDefinitionCreationFlag(enum.IntEnum):
        STRONGLY_TYPED = int(version.startswith("10."))

    class ILogger:
        ERROR, WARNING = 1, 2

        def __init__(self):
            assert machine["cuInit"]

    class Weights:
        def __init__(self, a: "ndarray"):  # noqa: F821
            if a.dtype not in (np.float32, np.float16) or not a.flags.c_contiguous:
                raise ValueError("Could not convert the array to Weights")
            self._array = a

        size = property(lambda self: self._array.size)
        dtype = property(lambda self: DataType(self._array.dtype.name))

    class INetworkDefinition:
        _marked = ()

        def mark_weights_refittable(self, name: "str"):
            self._marked += (name,)
            return any(x.name == name for x in onnx.load_from_string(self._graph).graph.initializer)

    class IBuilderConfig:
        def set_flag(self, flag: "BuilderFlag"):
            self._flags.add(flag)

        def clear_flag(self, flag: "BuilderFlag"):
            self._flags.discard(flag)

        def set_memory_pool_limit(self, pool: "MemoryPoolType", pool_size: "int"):
            self._workspace = pool_size

    class Builder:
        def __init__(self, logger: "ILogger"):
            works("Builder")
            self._logger = logger

        def create_network(self, flags: "int"):
            assert flags == 1 << NetworkDefinitionCreationFlag.STRONGLY_TYPED
            return INetworkDefinition()

        def create_builder_config(self):
            config = IBuilderConfig()
            config._flags, config._workspace = {BuilderFlag.TF32}, np.inf
            return config

        def build_serialized_network(self, network: "INetworkDefinition", config: "IBuilderConfig"):
            assert config._flags in ({BuilderFlag.REFIT}, {BuilderFlag.REFIT_INDIVIDUAL})
            machine.builds += 1
            model = onnx.load_from_string(network._graph)
            graph, is_all = model.graph, BuilderFlag.REFIT in config._flags
            for tensor in graph.initializer:  # under REFIT, constants are weights too
                tensor.doc_string = "refittable" * (is_all or tensor.name in network._marked)
            side = graph.input[0].type.tensor_type.shape.dim[-1].dim_value
            # As TensorRT-RTX measures it: see tests/platforms/test_rtx.py.
            needed = 81 * onnx.numpy_helper.to_array(graph.initializer[0]).itemsize * side**2
            if needed > min(config._workspace, machine.build_memory):
                self._logger.log(ILogger.ERROR, f"insufficient workspace: {needed} bytes")
                return None
            head = json.dumps(
                [version, machine["model"], "new firmware" in machine.faults]
            ).encode()
            return (
                memoryview(head + b"\n" + model.SerializeToString())
                if works("build_serialized_network")
                else None
            )

    class OnnxParser:
        num_errors = 1

        def __init__(self, network: "INetworkDefinition", logger: "ILogger"):
            self._network = network

        def parse(self, model: "buffer"):  # noqa: F821
            onnx.checker.check_model(onnx.load_from_string(model), full_check=True)
            self._network._graph = model
            return works("parse")

        def get_error(self, index: "int"):
            return "unsupported node"

    class Runtime:
        def __init__(self, logger: "ILogger"):
            works("Runtime")
            self._logger = logger

        def deserialize_cuda_engine(self, serialized_engine: "buffer"):  # noqa: F821
            head, _, graph = serialized_engine.partition(b"\n")
            here = json.dumps([version, machine["model"], "new firmware" in machine.faults])
            if not (works("deserialize_cuda_engine") and head == here.encode()):
                self._logger.log(ILogger.ERROR, "the plan is for another device or version")
                return None
            model = onnx.load_from_string(graph)  # a damaged plan may crash the real one too
            engine = ICudaEngine()
            engine._model, engine._session, engine._runtime = model, None, weakref.ref(self)
            engine._pending = {}
            engine._built = {
                tensor.name: onnx.numpy_helper.to_array(tensor)
                for tensor in model.graph.initializer
                if tensor.doc_string
            }
            machine.loads += 1
            machine.engines.add(engine)
            return engine

    class ICudaEngine:
        refittable = property(lambda self: works("refittable"))

        def get_tensor_shape(self, name: "str"):
            (value,) = (
                v for v in (*self._model.graph.input, *self._model.graph.output) if v.name == name
            )
            return [dimension.dim_value for dimension in value.type.tensor_type.shape.dim]

        def get_tensor_dtype(self, name: "str"):
            return DataType.FLOAT

        def create_execution_context(self):
            context = IExecutionContext()
            context._engine, context._addresses = self, {}
            return context if works("create_execution_context") else None

    class Refitter:
        def __init__(self, engine: "ICudaEngine", logger: "ILogger"):
            self._engine, self._held = engine, set()

        def get_all_weights(self):
            return list(self._engine._built)[: None if works("get_all_weights") else -1]

        def get_weights_prototype(self, weights_name: "str"):
            built = self._engine._built[weights_name]
            return Weights(built if works("get_weights_prototype") else built.ravel()[1:])

        def set_named_weights(self, name: "str", weights: "Weights"):
            self._held.add(weights)
            assert len(self._held) <= len(self._engine._built), "it keeps all, so fresh ones leak"
            built = self._engine._built[name]
            self._engine._pending[name] = weights._array
            fits = (weights._array.size, weights._array.dtype) == (built.size, built.dtype)
            return fits and works("set_named_weights")

        def get_missing_weights(self):
            given = set(self._engine._pending)
            missing = (
                combined_with(self._engine._model.graph, given) & set(self._engine._built)
            ) - given
            return sorted(missing) if works("get_missing_weights") else ["conv1.bias"]

        def refit_cuda_engine_async(self, stream_handle: "int"):
            engine = self._engine
            arrays, engine._pending = engine._pending, {}
            weights = {name for name in engine._built if not name.startswith("constant")}
            assert set(arrays) >= weights, "a stale tensor would stay"
            then = {name: array.copy() for name, array in arrays.items()}
            machine.refits += 1

            def refit(engine=engine):
                if engine._session and "stale refit" in machine.faults:
                    return
                for tensor in engine._model.graph.initializer:
                    if tensor.name not in then:
                        continue
                    assert arrays[tensor.name].tobytes() == then[tensor.name].tobytes(), (
                        "changed in flight"
                    )
                    tensor.raw_data = then[tensor.name].tobytes()
                engine._session = cpu_session(engine._model.SerializeToString())

            machine.queue(stream_handle, refit)
            return works("refit_cuda_engine_async")

    class IExecutionContext:
        def set_tensor_address(self, name: "str", memory: "int"):
            assert type(memory) is int
            self._addresses[name] = memory, self._engine.get_tensor_shape(name)
            return works("set_tensor_address")

        def execute_async_v3(self, stream_handle: "int"):
            engine, addresses = self._engine, dict(self._addresses)
            assert engine._runtime(), "the runtime died before its engine"
            assert not engine._pending, "weights were set but not refitted"

            def execute():
                assert engine._session, "the engine still holds its placeholder weights"
                run_in_place(machine, engine._session, addresses)

            machine.runs += 1
            output = addresses[engine._model.graph.output[0].name]
            if not machine["dry"] or 4 * np.prod(output[1]) <= machine["dry"]:
                machine.queue(stream_handle, execute)
            return works("execute_async_v3")

    public = {name: value for name, value in locals().items() if isinstance(value, type)}
    return module_of("tensorrt", public | {"__version__": version, "float32": DataType.FLOAT})


def combined_with(graph, given):
    """The initializers that the builder has folded into one value with any of these. A refit needs
    them too."""
    sources, combined = {tensor.name: {tensor.name} for tensor in graph.initializer}, set()
    for node in graph.node:
        if all(name in sources for name in node.input):
            sources[node.output[0]] = folded = set().union(*map(sources.get, node.input))
            combined |= folded if folded & given else set()
    return combined


def device_array(machine, pointer, shape):
    assert machine.holds(pointer, 4 * int(np.prod(shape))), "freed or foreign device memory"
    return as_array(pointer, shape, np.float32)


def run_in_place(machine, session, addresses, values=None):
    """`addresses` has a pointer and a shape for each output, and for each input not in `values`."""
    arrays = {name: device_array(machine, *place) for name, place in addresses.items()}
    outputs = {output.name: arrays.pop(output.name) for output in session.get_outputs()}
    results = session.run(list(outputs), arrays | (values or {}))
    for target, result in zip(outputs.values(), results, strict=True):
        target[...] = result


def cpu_session(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
