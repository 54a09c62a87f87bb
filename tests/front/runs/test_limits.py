"""Memory and cores: the user's limit, and a container's."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from rhopnn_runtime import system
from rhopnn_runtime.options import size_in_bytes
from rhopnn_scenes.fusion.arrays.shelf import Shelf
from samples import ROOT, files_here, read

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


@pytest.fixture
def files(tmp_path, monkeypatch):
    """Writes the system's files of a machine with 8 cores and 8 GB."""

    def write(**texts):
        for name, text in {"proc/meminfo": "MemAvailable: 8000000 kB", **texts}.items():
            (tmp_path / "root" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "root" / name).write_text(text)

    monkeypatch.setattr(system, "ROOT", tmp_path / "root")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.delenv("OMP_NUM_THREADS")
    return write


@pytest.mark.parametrize(
    ("groups", "texts", "threads", "memory"),
    [
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 8, 8_192_000_000),
        (
            "0::/",
            {
                "cpu.max": "150000 100000",
                "memory.max": "1000",
                "memory.current": "700",
                "memory.stat": "anon 100\nactive_file 200\ninactive_file 400",
            },
            2,
            900,
        ),
        (
            "0::/pod/box",
            {
                "pod/cpu.max": "300000 100000",
                "pod/box/cpu.max": "max 100000",
                "pod/memory.max": "500",
            },
            3,
            500,
        ),
        (
            "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1",
            {
                "cpu/cpu.cfs_quota_us": "50000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "800",
                "memory/memory.usage_in_bytes": "300",
            },
            1,
            500,
        ),
        (
            "4:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            8,
            8_192_000_000,
        ),
    ],
)
def test_a_cgroup_limits_threads_and_memory(files, groups, texts, threads, memory):
    files(
        **{"proc/self/cgroup": groups}, **{f"sys/fs/cgroup/{n}": text for n, text in texts.items()}
    )
    assert (system.usable_threads(), system.available_memory()) == (threads, memory)


def test_torch_keeps_to_a_cgroups_cores(files):
    import torch

    from rhopnn_train.devices import torch_device

    files(**{"sys/fs/cgroup/cpu.max": "100000 100000"})
    torch.set_num_threads(2)
    torch_device("cpu")
    assert torch.get_num_threads() == 1


@pytest.mark.parametrize(
    ("text", "size"),
    [("3G", 3e9), ("1.5gb", 1.5e9), (" 800 M", 8e8), ("2GiB", 2**31), (1024, 1024), (3e9, 3e9)],
)
def test_sizes_are_read_as_people_write_them(text, size):
    assert size_in_bytes(text) == size


@pytest.mark.parametrize("text", ["1,5G", "-1G", "G", "3 gigs", "nan", ""])
def test_what_is_no_size_is_refused(cli, scene, text):
    cli("sharpen", scene, "-o", "out.tif", "--max-memory", text).refused("such as 1.5G")


@pytest.mark.parametrize(
    ("output", "side", "method"),
    [
        ("out.tif", 170, "--method=local-gain"),
        ("out.vrt", 170, "--method=local-gain"),
        ("out.tif", 24, "--no-tune"),
    ],
)
def test_too_small_a_limit_names_the_least_which_holds_and_gives_the_same_pixels(
    cli, output, side, method
):
    simulation.write_prisma("p.he5", (side, side + 10))
    arguments = "sharpen", "p.he5", method, "--bands", "1-3"
    refusal = cli(*arguments, "-o", output, "--max-memory", "50M")
    refusal.refused("the least that would do is")
    assert files_here() == ["p.he5"]
    least = re.search(r"would do is (\S+)\.", refusal.err)[1]
    peak = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    program = f"{peak}\nfrom rhopnn.cli import main; main()"
    command = [sys.executable, "-c", program, *arguments, "-o", output, "--max-memory", least]
    kib = re.search(r"VmHWM:\s*(\d+)", subprocess.check_output(command, text=True))[1]
    assert 1024 * int(kib) <= size_in_bytes(least)
    assert cli(*arguments, "-o", f"free-{output}").code == 0
    assert np.array_equal(read(output), read(f"free-{output}"))


@pytest.mark.parametrize("guides", [1, 3])
def test_with_little_memory_available_images_go_to_files_and_change_nothing(
    files, monkeypatch, guides
):
    def in_a_file(*arguments, in_a_file=Shelf._in_a_file):
        spilt.append(1)
        return in_a_file(*arguments)

    pair, spilt = simulation.pair((14, 14), 8), []
    monkeypatch.setattr(Shelf, "_in_a_file", in_a_file)
    files()
    usual = rhopnn.sharpen(pair.hs, pair.truth[:guides], no_tune=True)
    assert not spilt
    files(**{"sys/fs/cgroup/memory.max": "100000000"})
    with pytest.warns(rhopnn.RhopnnWarning, match="but only 100M is available"):
        assert np.array_equal(rhopnn.sharpen(pair.hs, pair.truth[:guides], no_tune=True), usual)
    assert len(spilt) > 3


def test_the_containers_run_nvidias_entry_point_first_and_keep_its_banner_off_stdout():
    Path("nvidia").write_text('#!/bin/sh\necho banner\nexport COMPAT=set\nexec "$@"\n')
    Path("rhopnn").write_text('#!/bin/sh\nprintf "%s|" "$COMPAT" "$@"\nexit 3\n')
    for name in ("nvidia", "rhopnn"):
        Path(name).chmod(0o755)
    for entry, expected in (
        ("./nvidia", ("set|a b|$x|", "banner\n")),
        ("./absent", ("|a b|$x|", "")),
    ):
        variables = {"PATH": str(Path.cwd()), "NVIDIA_ENTRYPOINT": entry}
        done = subprocess.run(
            [ROOT / "scripts/entrypoint.sh", "a b", "$x"],
            env=variables,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stdout, done.stderr) == (3, *expected)
    stages = (ROOT / "Dockerfile").read_text().split("\nFROM ")
    on_nvidias = [stage for stage in stages if stage.startswith(("${JETSON", "${RUNTIME"))]
    assert ['ENTRYPOINT ["rhopnn-entrypoint"]' in stage for stage in on_nvidias] == [True, True]


def test_the_oldest_pycuda_that_is_allowed_builds_on_cuda_13():
    floors = re.findall(r"pycuda>=([\d.]+)", (ROOT / "pyproject.toml").read_text())
    assert min(tuple(map(int, floor.split("."))) for floor in floors) >= (2025, 1, 2)
