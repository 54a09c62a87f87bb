"""The container images, as `make test-images` builds them, run by buildah as their own user."""

import json
import os
import re
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import rasterio

import rhopnn
from samples import ROOT, read, write_tif

pytestmark = [pytest.mark.image, pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")]
# As NVIDIA's container runtime would mount the real driver. The doubles stand for TensorRT.
ON_THE_STAND_IN = [
    f"--volume={ROOT}/build/standin/libcuda.so.1:/driver/libcuda.so.1:ro",
    f"--volume={ROOT}/tests/doubles:/tests/doubles:ro",
    f"--volume={Path(onnxruntime.__file__).parent}:/doubles/onnxruntime:ro",
    "--env=LD_LIBRARY_PATH=/driver",
    "--env=PYTHONPATH=/tests/doubles/site:/doubles",
]


def buildah(*arguments):
    variables = os.environ | {"BUILDAH_ISOLATION": "chroot"}
    return subprocess.run(["buildah", *arguments], env=variables, capture_output=True, text=True)


class Container:
    def __init__(self, target, cleanup):
        image = f"rhopnn-test-{target}"
        self.config = json.loads(buildah("inspect", "--type=image", image).stdout)["Docker"][
            "config"
        ]
        self.name = buildah("from", "--pull-never", image).stdout.strip()
        cleanup.callback(buildah, "rm", self.name)
        self.root = Path(buildah("mount", self.name).stdout.strip())

    def run(self, *command, options=()):
        return buildah("run", *options, self.name, "--", *command)

    def rhopnn(self, *arguments, options=()):
        """Through the entry point, which `buildah run` would skip."""
        return self.run(*self.config["Entrypoint"], *arguments, "--json", options=options)

    def health(self, options=()):
        return self.run(*self.config["Healthcheck"]["Test"][1:], options=options).returncode

    def sharpen(self, *flags, options=()):
        """Into the image's own /data. Returns the result."""
        for name in ("hs.tif", "pan.tif"):
            shutil.copyfile(name, self.root / "data" / name)
        done = self.rhopnn(
            "sharpen", "hs.tif", "--pan=pan.tif", "-oout.tif", *flags, options=options
        )
        assert done.returncode == 0, done.stderr
        assert (self.root / "data/out.tif").stat().st_uid == 10001
        return json.loads(done.stdout)


@pytest.fixture
def start():
    if not os.environ.get("RHOPNN_TEST_IMAGES"):
        pytest.skip("needs the images: run `make test-images`")
    with ExitStack() as cleanup:
        yield lambda target: Container(target, cleanup)


@pytest.fixture
def wanted(real_data):
    """Puts a part of a real pair here, and returns what the host makes of it."""
    for kind, name, side in (("cube", "hs.tif", 12), ("photo", "pan.tif", 120)):
        with rasterio.open(real_data / f"neon/OSBS_9_{kind}.tif") as file:
            some = file.indexes[:: max(file.count // 6, 1)]  # the stand-in driver is slow
            write_tif(name, file.read(some)[:, :side, :side], file.transform, crs=file.crs)
    return np.ma.filled(rhopnn.sharpen("hs.tif", "pan.tif", no_tune=True, device="cpu"))


def assert_close(container, wanted, share):
    assert (
        abs(read(container.root / "data/out.tif") - wanted.astype(float)).max()
        <= 1 + share * wanted.std()
    )


def test_cpu_sharpens_and_says_how_to_do_without_torch(start, wanted):
    container = start("cpu")
    made = container.sharpen("--no-tune", "--report=r.html", "--stac", "--datetime=2020-01-01")
    assert (made["backend"], container.health()) == ("fft", 0)
    assert_close(container, wanted, 1e-3)
    refusal = container.rhopnn("sharpen", "hs.tif", "--pan=pan.tif", "-otuned.tif")
    assert (refusal.returncode, "--no-tune" in refusal.stderr) == (2, True)
    assert "pip install" not in refusal.stderr


def test_cpu_train_tunes(start, wanted):
    made = start("cpu-train").sharpen()
    assert made["components"][0]["steps"] > 0
    assert made["verdict"]["bound_held"]


@pytest.mark.parametrize("newer", [0, 9], ids=["cubin", "ptx"])
def test_runtime_runs_its_kernels_with_no_compiler(start, wanted, newer):
    container, options = start("runtime"), [*ON_THE_STAND_IN, f"--env=STANDIN=newer={newer}"]
    assert container.run("sh", "-c", "command -v nvcc || command -v g++").returncode
    made = container.sharpen(
        "--no-tune", "--backend=tensorrt", "--precision=float32", options=options
    )
    assert made["device"].startswith("cuda")
    assert not any("only the network" in warning for warning in made["warnings"])
    assert_close(container, wanted, 1e-2)


def test_runtime_is_lean_and_unhealthy_without_a_gpu(start):
    def size(container):
        return int(subprocess.check_output(["du", "-sb", container.root]).split()[0])

    container = start("runtime")
    added = size(container) - size(start("base"))
    print(f"The image adds {added / 1e9:.2f} GB")
    assert added <= 0.7e9
    assert (container.health(), container.health(ON_THE_STAND_IN)) == (1, 0)


def test_jetson_sharpens_with_its_own_pins_on_python_3_10(start, wanted):
    """On x86, which shows nothing of JetPack's own libraries."""
    container, driver = start("jetson"), ON_THE_STAND_IN[:2] + ON_THE_STAND_IN[3:4]
    assert container.run("python", "--version").stdout.startswith("Python 3.10.")
    options = [*driver, "--env=PYTHONPATH=/tests/doubles/site"]
    made = container.sharpen(
        "--no-tune", "--backend=tensorrt", "--precision=float32", options=options
    )
    assert not any("only the network" in warning for warning in made["warnings"])
    assert_close(container, wanted, 1e-2)
    container.sharpen("--method=glp-fs", "--overwrite")  # SciPy then imports NumPy's test helpers


def test_the_cwl_command_runs_behind_the_entry_point(start, wanted):
    container = start("cpu")
    (command,) = re.findall(r"baseCommand: \[(.*)\]", (ROOT / "deploy/rhopnn.cwl").read_text())
    for name in ("hs.tif", "pan.tif"):
        shutil.copyfile(name, container.root / "data" / name)
    done = container.rhopnn(
        *command.split(", "), "hs.tif", "--pan=pan.tif", "-oout.tif", "--no-tune"
    )
    assert done.returncode == 0, done.stderr
    assert_close(container, wanted, 1e-3)


def test_edge_streams_and_holds_only_the_runtime(start, bundle, pair):
    container = start("edge")
    data = container.root / "data"
    rhopnn.export_stream(bundle, data / "s.stream", columns=18)
    pair.hs.swapaxes(0, 1).tofile(data / "cube")
    pair.pan.tofile(data / "guide")
    done = container.run(
        *container.config["Entrypoint"], "s.stream", "--cube=cube", "--guide=guide", "-oout"
    )
    assert done.returncode == 0, done.stderr
    (expected,) = rhopnn.Session(bundle).stream([(pair.hs, pair.pan)])
    np.testing.assert_allclose(
        np.fromfile(data / "out", "u2"), expected.swapaxes(0, 1).ravel(), atol=1
    )
    packages = {
        x.name.partition("-")[0] for x in container.root.glob("opt/venv/lib/*/*/*.dist-info")
    }
    assert packages == {"numpy", "rhopnn_runtime", "safetensors"}
