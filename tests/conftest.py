import json
import os
import sys
from pathlib import Path
from typing import NamedTuple

# Test processes run side by side, so each takes one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import rhopnn
import simulation
from rhopnn.cli import main
from rhopnn_runtime import native
from samples import QUICK, write_mat

if sanitized := os.environ.get("RHOPNN_TEST_NATIVE"):  # set by `make test-asan`
    native.__path__[:] = [sanitized]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """Real files whose terms keep them out of the repository. CONTRIBUTING.md lists them."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("RHOPNN_TEST_DATA", default))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no real data: set RHOPNN_TEST_DATA")
    return folder


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RHOPNN_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def pair():
    return simulation.pair(offset=(3, 3))


@pytest.fixture(scope="session")
def scene(pair, tmp_path_factory):
    return write_mat(tmp_path_factory.mktemp("scene") / "scene.mat", pair)


@pytest.fixture(scope="session")
def quick(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "quick.json"
    path.write_text(json.dumps(QUICK))
    return path


@pytest.fixture(scope="session")
def bundle(scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("bundle") / "scene.safetensors"
    rhopnn.tune(scene, output=path, config=QUICK)
    return path


@pytest.fixture(scope="session")
def band_bundle(scene, tmp_path_factory):
    """Tuned band by band, and hard enough that each band's weights plainly differ."""
    path = tmp_path_factory.mktemp("bundle") / "bands.safetensors"
    rhopnn.tune(scene, output=path, components="all", config=QUICK | {"learning_rate": 2e-3})
    return path


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def refused(self, cause):
        """Exit 2, and one line that names the cause."""
        assert (self.code, self.out) == (2, ""), self.err
        (line,) = self.err.splitlines()
        assert line.startswith("rhopnn: error: ")
        assert cause in line


@pytest.fixture
def cli(capfd, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rhopnn", *map(str, arguments)])
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main()
        return Outcome(stop.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture
def no_tuning(monkeypatch):
    def forbidden(*_):
        pytest.fail("tuning started")

    monkeypatch.setattr("rhopnn.pipeline.tuning.Tuning.run", forbidden)


@pytest.fixture
def machine(monkeypatch):
    """A test double of a GPU, with pycuda, TensorRT 10.3 and ONNX Runtime's CUDA provider."""
    from doubles import cuda, ort_cuda, trt

    state = cuda.Machine()
    others = {"tensorrt": trt.module(state, "10.3.0"), "onnxruntime": ort_cuda.module(state)}
    for name, module in (cuda.modules(state) | others).items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr("rhopnn_runtime.backends.gpu.DEFAULT_TILE", 64)
    yield state
    assert not state.contexts, "pycuda aborts a process that leaves a context pushed"


@pytest.fixture(params=["double", pytest.param("real", marks=pytest.mark.gpu)])
def any_gpu(request):
    """Runs a parity test on the double, and on real hardware, where this is None."""
    if request.param == "double":
        return request.getfixturevalue("machine")
    from rhopnn_runtime.cuda.gpu import gpu_count

    try:
        gpu_count()
    except rhopnn.InputError as error:
        pytest.skip(f"needs a GPU: {error}")
    return None
