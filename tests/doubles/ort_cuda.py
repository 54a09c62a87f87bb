"""onnxruntime-gpu: the real CPU package behind the CUDA provider's interface."""

import os
from functools import partial
from types import SimpleNamespace

import numpy as np
import onnxruntime

from doubles.cuda import module_of
from doubles.trt import cpu_session, run_in_place

CUDA = "CUDAExecutionProvider"


def _skips_waiting(run_options):
    try:
        return run_options.get_run_config_entry("disable_synchronize_execution_providers") == "1"
    except RuntimeError:
        return False


def module(machine):
    class Binding:
        def __init__(self):
            self.values, self.pointers = {}, {}

        def bind_ortvalue_input(self, name, value):
            self.values[name] = value.array

        def bind_cpu_input(self, name, array):
            self.values[name] = array

        def bind_input(self, name, device_type, device_id, element_type, shape, buffer_ptr):
            assert (device_type, element_type) == ("cuda", np.float32)
            self.pointers[name] = buffer_ptr, shape

        def bind_output(self, name, *place):
            self.result = None
            if place[2:]:
                self.bind_input(name, *place)

        def copy_outputs_to_cpu(self):
            return [self.result]

    class Session:
        def __init__(self, graph, options, providers, enable_fallback=1):
            if "no cudnn" in machine.faults or "preload_dlls" not in machine.ort_calls:
                if not enable_fallback:
                    os.write(
                        2, b"\x1b[1;31m[E:onnxruntime] libcublasLt.so.12: no such file\x1b[m\n"
                    )
                    raise RuntimeError("Failed to load library libcudnn.so.9")
                print("*************** EP Error ***************")
                machine.faults.add("silent fallback")
            assert options.get_session_config_entry("session.disable_cpu_ep_fallback") == "1"
            ((_, settings),) = providers
            self._session, self._stream = cpu_session(graph), settings.get("user_compute_stream")

        io_binding = staticmethod(Binding)

        def get_providers(self):
            return ["CPUExecutionProvider" if "silent fallback" in machine.faults else CUDA]

        def run_with_iobinding(self, binding, run_options=None):
            values = dict(binding.values)
            if not binding.pointers:
                assert binding.result is None, "the output is still bound to the last tile's shape"
                (binding.result,) = self._session.run(None, values)
                return

            execute = partial(run_in_place, machine, self._session, dict(binding.pointers), values)
            if "out of memory" in machine.faults:
                raise RuntimeError("BFCArena::AllocateRawInternal Failed to allocate memory")
            machine.queue(int(self._stream), execute)
            if not (run_options and _skips_waiting(run_options)):
                machine.synchronize(int(self._stream))

    def ortvalue_from_numpy(array, device_type, device_id):
        return SimpleNamespace(array=array.copy())

    def called(name):
        assert hasattr(onnxruntime, name)
        machine.ort_calls.append(name)

    def session(graph, options, providers, **more):
        kind = Session if providers[0][0] == CUDA else onnxruntime.InferenceSession
        return kind(graph, options, providers, **more)

    return module_of(
        "onnxruntime",
        {
            "SessionOptions": onnxruntime.SessionOptions,
            "RunOptions": onnxruntime.RunOptions,
            **{
                name: partial(called, name) for name in ("preload_dlls", "disable_telemetry_events")
            },
            "InferenceSession": session,
            "OrtValue": SimpleNamespace(ortvalue_from_numpy=ortvalue_from_numpy),
            "get_available_providers": lambda: [CUDA, "CPUExecutionProvider"],
        },
    )
