import json
import os
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import rhopnn
import simulation
from rhopnn.cluster.dispatch import connect
from rhopnn.cluster.inputs import Pair, find_scenes, read_manifest
from samples import QUICK, RHOPNN, read, write_mat, write_tifs


@pytest.fixture(scope="module")
def cluster():
    """A real scheduler and two worker processes, as `batch` itself starts them."""
    with connect(None, 2, "cpu", 2) as client:
        client.wait_for_workers(2)
        yield client


def statuses(lines):
    return {Path(line["output"]).name: line["status"] for line in lines}


def summary():
    return [json.loads(line) for line in Path("out/summary.jsonl").read_text().splitlines()]


def test_a_local_cluster_listens_on_loopback_only(cluster):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = [c.laddr.ip for p in processes for c in p.net_connections() if c.status == "LISTEN"]
    assert len(listening) >= 5
    assert set(listening) == {"127.0.0.1"}


def test_one_bad_scene_does_not_stop_the_rest_and_a_rerun_skips(cli, cluster, bundle, scene, pair):
    for folder in ("north", "south"):
        Path(folder).mkdir()
    shutil.copy(scene, "north/a.mat")
    write_mat("south/a.mat", simulation.pair((9, 8), seed=4))
    Path("north/broken.he5").write_text("not HDF5")
    write_tifs(pair)
    Path("pairs.csv").write_text("hs,pan\nhs.tif,pan.tif\n")
    run = (
        "batch",
        "north",
        "sou*/*.mat",
        "pairs.csv",
        "north/a.mat",
        "-o",
        "out",
        "--bundle",
        bundle,
    )
    run += "--scheduler", cluster.scheduler.address
    first = cli(*run)
    assert (first.code, "broken.he5 failed" in first.err) == (1, True)
    assert sorted(statuses(summary()).values()) == ["done"] * 3 + ["failed"]
    done = {Path(line["input"]).parent.name: line for line in summary() if "a.mat" in line["input"]}
    assert np.array_equal(read(done["north"]["output"]), rhopnn.apply(bundle, scene))
    assert read(done["south"]["output"]).shape == (3, 54, 48)
    assert (0 < done["north"]["e_max"] <= 0.65, done["north"]["seconds"] > 0) == (True, True)
    assert not any(cluster.run(lambda: "torch" in __import__("sys").modules).values())

    Path("north/broken.he5").unlink()
    written = Path("out/hs.tif").stat().st_mtime_ns
    again = cli(*run, "--json").json["scenes"]
    assert [(line["status"], line["e_max"] > 0) for line in again] == [("skipped", True)] * 3
    assert (cli(*run, "--gamma", 0.3).code, Path("out/hs.tif").stat().st_mtime_ns) == (1, written)
    assert set(
        statuses(cli(*run, "--gamma", 0.3, "--overwrite", "--json").json["scenes"]).values()
    ) == {"done"}


def test_a_killed_workers_scene_is_retried(cluster, bundle, scene):
    long = simulation.pair((30, 30), np.tile([480.0, 680, 880], 40))
    write_mat("long.mat", long)
    options = {"output": "out", "bundle": bundle, "scheduler": cluster.scheduler.address}
    journal, deadline = (
        Path("out/long.tif.rhopnn-partial/progress/bands.jsonl"),
        time.monotonic() + 120,
    )
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(rhopnn.batch, ["long.mat", scene], **options)
        while not journal.exists():
            assert time.monotonic() < deadline
            assert not running.done(), running.result()
            time.sleep(0.005)
        workers = map(psutil.Process, cluster.run(os.getpid).values())
        (victim,) = (w for w in workers if any("long.tif" in file.path for file in w.open_files()))
        victim.kill()
        assert not Path("out/long.tif").exists()
        assert statuses(running.result(120)) == {"long.tif": "done", "scene.tif": "done"}
    assert sorted(os.listdir("out")) == ["long.tif", "scene.tif", "summary.jsonl"]  # noqa: PTH208
    assert len(summary()) == 2
    assert np.array_equal(read("out/long.tif"), rhopnn.apply(bundle, "long.mat"))


def test_the_only_workers_scene_goes_to_its_successor(bundle):
    write_mat("long.mat", simulation.pair((30, 30), np.tile([480.0, 680, 880], 40)))
    command = [*RHOPNN, "batch", "long.mat", "-o", "out", "--bundle", bundle, "--workers", "1"]
    with subprocess.Popen(command) as batch:
        try:
            while batch.poll() is None and not any(Path("out").glob("*.rhopnn-partial")):
                time.sleep(0.005)
            children = psutil.Process(batch.pid).children()
            (worker,) = (one for one in children if "--multiprocessing-fork" in one.cmdline())
            worker.kill()
            assert batch.wait(120) == 0
        finally:
            batch.kill()
    assert np.array_equal(read("out/long.tif"), rhopnn.apply(bundle, "long.mat"))


def test_by_default_it_starts_a_cluster_and_tunes_each_scene(cli, scene, quick):
    assert cli("batch", scene, "-o", "out", "--config", quick).code == 0
    np.testing.assert_allclose(read("out/scene.tif"), rhopnn.sharpen(scene, config=QUICK), atol=1)


def test_bad_usage_is_refused_before_any_scene(cli, scene, bundle, monkeypatch):
    monkeypatch.setattr("rhopnn.cluster.dispatch._CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        cli("batch", scene, "-o", "out", "--scheduler", address).refused("cannot connect")
    cli("batch", "*.he5", "-o", "out").refused("matches no file")
    cli("batch", ".", "-o", "out").refused("holds no")
    cli("batch", scene, "-o", "out", "--bundle", bundle, "--seed", 1).refused(
        "cannot go with --bundle"
    )
    cli("batch", scene, "-o", "out", "--gamma", -1).refused("gamma must be")
    assert not Path("out").exists()


def test_equal_names_get_stable_distinct_outputs():
    inputs = ["x/a.he5", "y/A.he5", "x/a.zip", "b.he5"]
    found = find_scenes(inputs, Path("out"))
    assert len({path.name.lower() for path in found}) == 4
    assert Path("out/b.tif") in found
    assert found == find_scenes(inputs[::-1], Path("out"))


@pytest.mark.parametrize(
    "data",
    [
        b"hs,pan\nd/\xc3\xa9 1.tif,p.tif\nb.he5,\n",
        "\ufeffHS;Pan;note\r\nd/é 1.tif;p.tif;x,y\r\n;;\r\nb.he5\r\n".encode(),
        "sep=\t\npan\ths\np.tif\td\\é 1.tif\n\tb.he5".encode("utf-16"),
        'My scenes\n\n hs , pan\n# later\n"d/é 1.tif", p.tif \nhs,pan\nb.he5,,\n'.encode("cp1252"),
    ],
)
def test_manifests_as_people_save_them(data, tmp_path):
    (tmp_path / "lists/d").mkdir(parents=True)
    here = (tmp_path / "lists").resolve()
    (here / "d/é 1.tif").touch()
    (here / "m.csv").write_bytes(data)
    assert read_manifest(Path("lists/m.csv")) == [
        Pair(here / "d/é 1.tif", (here / "p.tif",)),
        Pair(here / "b.he5"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"), [("a,b\n", "header"), ("hs,pan\n", "no scenes"), ("hs,pan\na,b,c", "line 2")]
)
def test_doubtful_manifests_get_a_message(text, cause):
    Path("m.csv").write_text(text)
    with pytest.raises(rhopnn.InputError, match=cause):
        read_manifest(Path("m.csv"))
