import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from samples import QUICK, write_mat

HOSTILE = "<img src=x onerror=\"document.title='hacked'\">{{7}}.mat"
# Appended to a copy of the page: drags a slider, and writes down what the browser then shows.
PROBE = """<script>addEventListener("load", () => {
  const input = document.querySelector(".slider input"), clip = () => getComputedStyle(document.querySelector(".before")).clipPath;
  const before = clip(); input.value = 20; input.dispatchEvent(new Event("input"));
  document.body.dataset.seen = [[...document.images].filter(i => i.naturalWidth).length, document.images.length, before, clip()].join("|");
})</script>"""  # noqa: E501


@pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
def test_the_page_works_in_a_browser_and_file_names_stay_text():
    if not shutil.which("chromium"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium")
    pair = simulation.pair(bands=np.array([470.0, 550, 640, 700, 850]), offset=(4, 3))
    pair.hs[3] = 5
    rhopnn.sharpen(write_mat(HOSTILE, pair), output="out.tif", report="r.html", config=QUICK)
    page = Path("r.html").read_text()
    assert not re.search(r"""(src|href)=["'](?!data:)""", page)
    Path("probed.html").write_text(page + PROBE)
    browser = [
        "chromium",
        "--headless",
        "--no-sandbox",
        "--disable-background-networking",
        "--user-data-dir=profile",
    ]
    shown = subprocess.check_output(
        [*browser, "--dump-dom", Path("probed.html").absolute().as_uri()], text=True, timeout=120
    )
    loaded, images, *clips = re.search(r'data-seen="(.*?)"', shown)[1].split("|")
    assert int(loaded) == int(images) >= 14
    assert clips == ["inset(0px 50% 0px 0px)", "inset(0px 80% 0px 0px)"]
    assert "<title>rhopnn: out.tif</title>" in shown
    for text in (
        "&lt;img src=x",
        "{{7}}",
        "<th>4</th><td>constant",
        "ERGAS",
        "% of the detail",
        "Seconds: tune",
        "Infrared, close-up",
    ):
        assert text in shown
    assert re.search(r"(1|0\.99\d*|1\.00\d*) down, 0 right", shown)


def test_apply_and_evaluate_report_too_without_wavelengths(cli, pair, bundle, scene):
    np.save("hs.npy", pair.hs)
    np.save("pan.npy", pair.pan)
    inputs = "hs.npy", "--pan", "pan.npy"
    assert cli("apply", bundle, *inputs, "-o", "out.mat", "--report", "a.html").code == 0
    np.save("plain.npy", rhopnn.sharpen(scene, method="exp"))
    assert cli("evaluate", "plain.npy", scene, "--report", "e.html").code == 0
    applied, evaluated = Path("a.html").read_text(), Path("e.html").read_text()
    assert ("Bands 3, 2, 1" in applied, "hysteresis" in applied, "ERGAS" in applied) == (
        True,
        True,
        False,
    )
    assert ("its error is above 0.65" in evaluated, "hysteresis" in evaluated) == (True, False)
    cli("evaluate", "plain.npy", scene, "--report", "e.html").refused("already exists")
