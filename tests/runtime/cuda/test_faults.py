"""What goes wrong on real machines. Faults that would kill the process get a process each."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import rhopnn
from doubles.cuda import BUSY, ILLEGAL_ADDRESS, OUT_OF_MEMORY
from rhopnn_train.tuning.learner import Learner
from samples import QUICK, ROOT

PRELUDE = """
import gc, sys
from sitecustomize import machine
from rhopnn_runtime.cuda.gpu import Gpu
"""
MAIN = "from rhopnn.cli import main; main()"


def in_a_process(program, *arguments, **variables):
    command = [sys.executable, "-c", PRELUDE + program, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert "stand-in driver:" not in done.stderr.replace("of the stand-in driver", "")
    return done


@pytest.fixture
def apply(bundle, scene):
    return "apply", bundle, scene, "-o", "out.tif", "--overwrite", "--json"


@pytest.fixture
def jetson(tmp_path, monkeypatch):
    for name, text in (
        ("etc/nv_tegra_release", "# R36"),
        ("proc/meminfo", "MemAvailable: 6000000 kB"),
    ):
        (tmp_path / "root" / name).parent.mkdir(parents=True)
        (tmp_path / "root" / name).write_text(text)
    monkeypatch.setattr("rhopnn_runtime.system.ROOT", tmp_path / "root")


def test_a_jetsons_file_cache_does_not_count_as_used(machine, jetson, cli, apply):
    machine["integrated"], machine["cached"] = 1, 8 << 30
    assert (cli(*apply).json["warnings"], machine["launch render"] > 3) == ([], True)
    machine["integrated"] = 0
    (warning,) = cli(*apply).json["warnings"]
    assert "only the network runs on the GPU" in warning


def test_auto_moves_on_from_an_old_driver(machine, cli, apply):
    machine["version"] = 11080
    result = cli(*apply).json
    assert (result["backend"], "too old" in result["warnings"][0]) == ("onnxruntime", True)
    cli(*apply, "--backend", "tensorrt").refused(
        "supports CUDA 11.8, and packages for CUDA 13 need"
    )


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (f"fail cuDevicePrimaryCtxRetain={BUSY}", "busy"),
        (f"fail cuMemAlloc={OUT_OF_MEMORY}", "out of memory"),
    ],
)
def test_auto_moves_on_from_a_busy_gpu_and_says_once_why_it_is_unused(machine, apply, fault, cause):
    done = in_a_process("machine.faults.add('no cudnn');" + MAIN, *apply, STANDIN=fault)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)  # which "EP Error" would spoil
    (warning,) = result["warnings"]
    assert (result["device"], "is not used" in warning, cause in warning) == ("cpu", True, True)


def test_a_gpu_is_not_mentioned_if_it_was_turned_down(machine, cli, apply, monkeypatch):
    machine.faults |= {"no cudnn", "fail parse"}
    assert cli(*apply, "--device", "cpu").json["warnings"] == []
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert cli(*apply).json["warnings"] == []


def test_tuning_on_the_cpu_beside_a_gpu_says_so(machine, scene):
    with pytest.warns(rhopnn.RhopnnWarning, match="tuning runs on the CPU: torch"):
        rhopnn.tune(scene, config=QUICK)


@pytest.mark.parametrize(
    ("missing", "advice"),
    [("tensorrt", "--system-site-packages"), ("pycuda.driver", "pip install")],
)
def test_the_install_advice_fits_a_jetson(
    machine, jetson, cli, apply, monkeypatch, missing, advice
):
    monkeypatch.setitem(sys.modules, missing, None)
    machine.faults.add("no cudnn")
    (warning,) = cli(*apply).json["warnings"]
    assert advice in warning
    assert not re.search(r"onnxruntime-gpu|tensorrt>", warning)


def test_the_jetson_container_can_reach_its_gpu():
    stage = (ROOT / "Dockerfile").read_text().split("AS jetson")[1].split("\nFROM")[0]
    assert re.search(r"useradd .*--groups video,render", stage)
    manual = (ROOT / "docs/deployment.md").read_text()
    assert ("--runtime nvidia" in manual, "nvidia-l4t-dla-compiler" in manual) == (True, True)


def test_dropping_a_gpu_leaves_the_primary_context_to_the_other_libraries(machine):
    done = in_a_process(
        "Gpu(0); Gpu(0); gc.collect(); print(machine['retained'], machine['contexts'])"
    )
    assert (done.returncode, done.stdout.split()) == (0, ["1", "0"])


def test_device_memory_can_be_dropped_without_a_context_and_on_any_thread(machine):
    program = """
import threading
device = Gpu(0)
with device.current():
    blocks = [device.allocate(64) for _ in range(2)]
thread = threading.Thread(target=blocks.pop)
thread.start(), thread.join(), blocks.clear()
"""
    done = in_a_process(program)
    assert (done.returncode, done.stderr) == (0, "")


def test_bench_and_apply_end_well_and_leave_nothing_on_the_device(machine, apply):
    small = "import rhopnn.diagnostics.bench as bench; bench._CORRELATION_SHAPE = 1, 16, 16\n"
    report = """
import atexit
atexit.register(lambda: [gc.collect(), print(machine["used"], machine["events"], file=sys.stderr)])
"""
    bench = (
        "bench",
        "--backend",
        "tensorrt",
        "--precision",
        "fp16",
        "--tile-size",
        16,
        "--seconds",
        1e-3,
    )
    done = in_a_process(small + "sys.modules['torch'] = None\n" + MAIN, *bench, "--json")
    assert (done.returncode, len(json.loads(done.stdout)["backends"])) == (0, 1), done.stderr
    done = in_a_process(report + MAIN, *apply)
    assert (done.returncode, done.stderr.split()) == (0, ["0", "0"])


@pytest.mark.parametrize(
    ("call", "after", "number", "cause"),
    [
        ("cuMemAlloc", 40, OUT_OF_MEMORY, "the GPU ran out of memory"),
        ("cuMemHostAlloc", 8, OUT_OF_MEMORY, "the GPU ran out of memory"),
        ("cuStreamSynchronize", 25, ILLEGAL_ADDRESS, "the GPU failed"),
    ],
)
def test_a_failure_in_the_middle_of_a_run_gives_one_clear_line(
    machine, apply, call, after, number, cause
):
    done = in_a_process(MAIN, *apply, STANDIN=f"fail {call}={number},after {call}={after}")
    (line,) = done.stderr.splitlines()
    assert (done.returncode, cause in line, Path("out.tif").exists()) == (1, True, False), line


def test_onnx_runtime_running_out_of_memory_is_a_clear_error_too(machine, cli, apply, monkeypatch):
    monkeypatch.setattr("rhopnn_scenes.backends.base.Backend.self_check", lambda _: 0)
    machine.faults.add("out of memory")
    outcome = cli(*apply, "--backend", "onnxruntime")
    assert (outcome.code, "the GPU ran out of memory" in outcome.err) == (1, True)


def test_onnx_runtime_finds_its_libraries_and_sends_no_telemetry(machine, cli, apply):
    assert cli(*apply, "--backend", "onnxruntime").json["device"] == "cuda:0"
    assert set(machine.ort_calls) == {"preload_dlls", "disable_telemetry_events"}
    assert "onnxruntime-gpu[cuda,cudnn]" in (ROOT / "pyproject.toml").read_text()


def test_tuning_in_float32_is_not_tf32(scene, monkeypatch):
    seen, descend = set(), Learner.descend

    def watched(*arguments):
        seen.add((torch.backends.cudnn.allow_tf32, torch.backends.cuda.matmul.allow_tf32))
        descend(*arguments)

    monkeypatch.setattr(Learner, "descend", watched)
    torch.backends.cuda.matmul.allow_tf32 = True  # as the calling program may have set it
    rhopnn.tune(scene, config=QUICK, precision="float32", device="cpu")
    after, torch.backends.cuda.matmul.allow_tf32 = torch.backends.cuda.matmul.allow_tf32, False
    assert (seen, after) == ({(False, False)}, True)


def test_an_unwritable_cache_is_named_and_the_run_stays_on_the_gpu(machine, apply):
    shutil.rmtree("cache")
    Path("cache").write_text("a file in the way, which stops even root")
    done = in_a_process(MAIN, *apply, XDG_CACHE_HOME=str(Path("cache").absolute()))
    (warning,) = json.loads(done.stdout)["warnings"]
    assert "set RHOPNN_CACHE_DIR" in warning


def test_with_a_filled_cache_a_run_needs_no_compiler_and_no_other_folder(machine, apply):
    assert [path.suffix for path in Path("cache").iterdir()] == [".cubin"]
    Path("home").write_text("")
    read_only = "import tempfile; tempfile.tempdir = 'home/tmp'\n"
    done = in_a_process(read_only + MAIN, *apply, PATH="", HOME=str(Path("home").absolute()))
    result = json.loads(done.stdout)
    assert (result["backend"], result["warnings"]) == ("tensorrt", [])


def test_the_cuda_session_never_falls_back(machine, cli, apply):
    machine.faults.add("no cudnn")
    outcome = cli(*apply, "--backend", "onnxruntime", "--device", "cuda")
    outcome.refused("libcudnn")
    assert "EP Error" not in outcome.err


def test_a_gpu_run_survives_an_onnx_runtime_that_aborts(machine, apply):
    Path("broken").mkdir()
    Path("broken/onnxruntime.py").write_text("import os; os.abort()")
    program = """
import os
del sys.modules["onnxruntime"], os.environ["PYTHONPATH"]
sys.path.insert(0, "broken"), machine.faults.add("fail parse")
"""
    done = in_a_process(program + MAIN, *apply)
    assert (done.returncode, json.loads(done.stdout)["backend"]) == (0, "fft")


def test_a_worker_whose_gpu_has_failed_for_good_is_replaced(machine, bundle, scene, monkeypatch):
    """Each process's driver fails for ever in the course of its second scene."""
    rhopnn.apply(bundle, scene)
    calls = machine["cuStreamSynchronize"]
    monkeypatch.setenv(
        "STANDIN",
        f"fail cuStreamSynchronize={ILLEGAL_ADDRESS},after cuStreamSynchronize={calls + 5}",
    )
    lines = rhopnn.batch(
        [shutil.copy(scene, f"{n}.mat") for n in range(3)], output="out", bundle=bundle
    )
    assert [line["status"] for line in lines] == ["done", "failed", "done"]
    assert rhopnn.info("out/2.tif")["device"] == "cuda:0"


def test_a_caller_that_has_set_the_newer_switch_can_tune_and_keeps_it(scene):
    program = f"""
import rhopnn, torch
torch.backends.cuda.matmul.fp32_precision = "tf32"
rhopnn.tune({str(scene)!r}, config={QUICK}, precision="float32", device="cpu")
assert torch.backends.cuda.matmul.fp32_precision == "tf32"
"""
    subprocess.run([sys.executable, "-c", program], check=True)
