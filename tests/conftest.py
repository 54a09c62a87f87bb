import gc
import json
import os
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

# Test processes run side by side, so each takes one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import rhopnn
import simulation
from doubles import cuda
from rhopnn.cli import main
from rhopnn_runtime import native
from rhopnn_runtime.cuda.gpu import Gpu, gpu_count
from samples import QUICK, ROOT, write_mat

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

    monkeypatch.setattr("rhopnn.runs.tuning.Tuning.run", forbidden)


def pytest_collection_modifyitems(items):
    for item in items:
        if "machine" in item.fixturenames:
            item.add_marker(pytest.mark.standin)


@pytest.fixture(scope="session")
def compiled_kernels(tmp_path_factory):
    """A cache that holds the kernels, so that nvcc runs only once."""
    if not os.environ.get("RHOPNN_TEST_STANDIN"):
        pytest.skip("needs the stand-in driver: run `make test-standin`")
    folder = tmp_path_factory.mktemp("kernels")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RHOPNN_CACHE_DIR", str(folder))
        cuda.Machine()
        gpu = Gpu(0)
        with gpu.current():
            gpu.compile()
    return folder


@pytest.fixture
def machine(compiled_kernels, monkeypatch):
    """The real pycuda on a stand-in driver, with doubles of TensorRT 10.3 and of ONNX Runtime's
    CUDA provider."""
    state = cuda.Machine()
    for name, module in cuda.modules(state).items():
        monkeypatch.setitem(sys.modules, name, module)
    monkeypatch.setattr("rhopnn_scenes.backends.gpu.TILE_SIZES", {64: 0})
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests/doubles/site"), prepend=os.pathsep)
    shutil.copytree(compiled_kernels, "cache")
    yield state
    gc.collect()
    assert (state["misuses"], state["contexts"], state["events"], state.errors) == (0, 0, 0, [])


@pytest.fixture(
    params=[
        pytest.param("standin", marks=pytest.mark.standin),
        pytest.param("real", marks=pytest.mark.gpu),
    ]
)
def any_gpu(request):
    """Runs a parity test on the stand-in, and on real hardware, where this is None."""
    if request.param == "standin":
        return request.getfixturevalue("machine")
    try:
        gpu_count()
    except rhopnn.InputError as error:
        pytest.skip(f"needs a GPU: {error}")
    return None
