"""pycuda. Work is queued and runs only when something waits for it, so a missing wait shows."""

import ctypes
import re
import subprocess
import threading
import weakref
from bisect import bisect_right, insort
from collections import deque
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import numpy as np

POISON, GUARD = 0xFF, 64  # as float32, the poison is NaN


@cache
def compiled(source):
    kernels = re.findall(
        r'extern "C" __global__ void (?:__launch_bounds__\(.*?\)\s*)?(\w+)', source
    )
    exports = "".join(f"SHIM_EXPORT({name})\n" for name in kernels)
    with TemporaryDirectory() as folder:
        flags = [
            "-std=c++20",
            "-O2",
            "-shared",
            "-fPIC",
            "-pthread",
            "-include",
            Path(__file__).with_name("shim.hpp"),
        ]
        command = ["g++", *flags, "-xc++", "-", "-o", f"{folder}/kernels.so"]
        subprocess.run(command, input=source + exports, text=True, check=True)
        return ctypes.CDLL(f"{folder}/kernels.so")


def as_array(pointer, shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer), dtype).reshape(shape)


class Error(Exception):
    pass


class OutOfMemoryError(Error):
    pass


class Machine:
    """One GPU's state, with counters for tests to read and `faults` for them to set."""

    def __init__(self):
        self.name, self.memory, self.gpus, self.faults = "Test GPU", 8 << 30, 1, set()
        self.started = False
        self.sent, self.received, self.launches = [], [], []
        self.used = self.peak = 0
        self.streams, self.lock = {}, threading.RLock()
        self._threads, self._starts, self._blocks, self._pinned = threading.local(), [], {}, []

    @property
    def contexts(self):
        return vars(self._threads).setdefault("stack", [])

    def need_context(self):
        assert self.contexts, "no CUDA context is current on this thread"

    def adopt(self, start, size, keep=None):
        """Counts a range of host memory as device memory."""
        with self.lock:
            if start not in self._blocks:
                insort(self._starts, start)
            self._blocks[start] = size, keep

    def forget(self, start):
        with self.lock:
            self._starts.remove(start)
            return self._blocks.pop(start)

    def hold(self, pointer, size=1):
        """Checks that a range is allocated. The result keeps its bytes for queued work."""
        with self.lock:
            start = self._starts[bisect_right(self._starts, pointer) - 1] if self._starts else 0
            length, keep = self._blocks.get(start, (0, None))
        assert start <= pointer <= start + length - size, "freed or foreign device memory"
        return keep

    def need_pinned(self, array):
        owners = (reference() for reference in self._pinned)
        assert any(o is not None and np.shares_memory(o, array) for o in owners), "not pinned"
        assert array.flags.c_contiguous

    def pagelocked_empty(self, shape, dtype):
        self.need_context()
        array = np.empty(shape, dtype)
        array.view(np.uint8)[...] = POISON
        self._pinned.append(weakref.ref(array))
        return array

    def memcpy_htod_async(self, pointer, source, stream):
        self.need_pinned(source)
        keep, then = self.hold(pointer, source.nbytes), source.tobytes()
        self.sent.append(source.nbytes)

        def copy(keep=keep):
            assert source.tobytes() == then, "the host buffer changed before it was copied"
            ctypes.memmove(pointer, then, len(then))

        stream.queue(copy)

    def memcpy_dtoh_async(self, target, pointer, stream):
        self.need_pinned(target)
        keep = self.hold(pointer, target.nbytes)
        self.received.append(target.nbytes)
        target.view(np.uint8)[...] = POISON

        def copy(keep=keep):
            ctypes.memmove(target.ctypes.data, pointer, target.nbytes)

        stream.queue(copy)


class Stream:
    def __init__(self, machine):
        machine.need_context()
        self._machine, self._work = machine, deque()
        self.queued = self.done = 0
        self.handle = 1 + len(machine.streams)
        machine.streams[self.handle] = self

    def queue(self, work):
        self._machine.need_context()
        with self._machine.lock:
            self._work.append(work)
            self.queued += 1

    def run_to(self, count):
        with self._machine.lock:
            while self.done < count:
                self.done += 1
                self._work.popleft()()

    def synchronize(self):
        self._machine.need_context()
        self.run_to(self.queued)

    def wait_for_event(self, event):
        self.queue(event.synchronize)


class Event:
    def record(self, stream):
        self._stream, self._count = stream, stream.queued

    def synchronize(self):
        self._stream._machine.need_context()
        self._stream.run_to(self._count)


class Allocation:
    def __init__(self, machine, size):
        machine.need_context()
        if machine.used + size > machine.memory:
            raise OutOfMemoryError("cuMemAlloc failed: out of memory")
        block = np.full(size + 2 * GUARD, POISON, np.uint8)
        self._pointer = pointer = block.ctypes.data + GUARD
        machine.adopt(pointer, size, block)
        machine.used += size
        machine.peak = max(machine.peak, machine.used)

        def free():
            machine.forget(pointer)
            machine.used -= size

        weakref.finalize(self, free)

    def __int__(self):
        return self._pointer


class Pool:
    def __init__(self, machine):
        self.allocate = lambda size: Allocation(machine, size)
        self.stop_holding = machine.need_context


class Kernel:
    def __init__(self, machine, library, name):
        self._machine, self._name, self._launch = machine, name, getattr(library, f"launch_{name}")
        signature = getattr(library, f"signature_{name}")
        signature.restype = ctypes.c_char_p
        self._types = [np.dtype(letter).type for letter in signature().decode()]

    def __call__(self, *arguments, grid, block, stream):
        assert [type(value) for value in arguments] == self._types, f"{self._name}: wrong types"
        assert all(type(n) is int and n > 0 for n in (*grid, *block)), "pycuda takes plain ints"
        assert np.prod(block) <= 1024
        assert max(grid[1:]) < 65536
        held = [self._machine.hold(int(v)) for v in arguments if type(v) is np.uintp and v]
        self._machine.launches.append(self._name)

        def launch():
            values = [np.array(value) for value in arguments]
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            if f"skip {self._name}" not in self._machine.faults:
                self._launch((ctypes.c_uint * 6)(*grid, *block), pointers)
            for kept in (kept for kept in held if isinstance(kept, np.ndarray)):
                assert kept[:GUARD].min() == kept[-GUARD:].min() == POISON, "write out of bounds"

        stream.queue(launch)


def modules(machine):
    """By name, for sys.modules."""

    class Context:
        def push(self):
            machine.contexts.append(self)

        @staticmethod
        def pop():
            machine.contexts.pop()

    class Device:
        def __init__(self, index):
            assert machine.started
            assert index < machine.gpus

        count = staticmethod(lambda: machine.gpus)
        name = staticmethod(lambda: machine.name)
        compute_capability = staticmethod(lambda: (8, 7))
        retain_primary_context = staticmethod(Context)

    class SourceModule:
        def __init__(self, source, no_extern_c, options):
            machine.need_context()
            assert no_extern_c, "templates cannot have C linkage"
            if "no nvcc" in machine.faults:
                raise OSError("nvcc was not found")
            self.get_function = lambda name: Kernel(machine, compiled(source), name)

    def init():
        if not machine.gpus:
            raise Error("cuInit failed: no CUDA-capable device is detected")
        machine.started = True

    def mem_get_info():
        machine.need_context()
        return machine.memory - machine.used, machine.memory

    contents = {
        "pycuda": {},
        "pycuda.tools": {"DeviceMemoryPool": lambda: Pool(machine)},
        "pycuda.compiler": {"SourceModule": SourceModule},
        "pycuda.driver": {
            **{item.__name__: item for item in (Error, Context, Device, Event, init, mem_get_info)},
            **{
                n: getattr(machine, n)
                for n in ("pagelocked_empty", "memcpy_htod_async", "memcpy_dtoh_async")
            },
            "MemoryError": OutOfMemoryError,
            "Stream": lambda: Stream(machine),
            "get_driver_version": lambda: 12060,
        },
    }
    return {name: module_of(name, items) for name, items in contents.items()}


def module_of(name, items):
    module = ModuleType(name)
    vars(module).update(items, __spec__=ModuleSpec(name, None))
    return module
