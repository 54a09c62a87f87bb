"""The plug-in's zip in the real QGIS. One start of it runs all jobs, since that takes seconds."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_bounds

import rhopnn
import simulation
from samples import ROOT, grid, read, write_tif

pytestmark = pytest.mark.qgis
BOUNDS = 500_100, 3_999_600, 500_500, 3_999_900
AWKWARD = "-a cube; $(x) é.tif"


def jobs(folder):
    command = str(Path(sys.executable).with_name("rhopnn"))
    west, south, east, north = transform_bounds("EPSG:32633", "EPSG:4326", *BOUNDS)
    ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
    Path("cloud.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    pair = {"INPUT": AWKWARD, "GUIDE": [f"{folder}/pan.tif"], "TUNE": False}
    extent = f"{west},{east},{south},{north} [EPSG:4326]"
    listed = {
        "whole": pair
        | {
            "OUTPUT": "cube.vrt",
            "QUALITY": "q.tif",
            "REPORT": "r.html",
            "MASK": "cloud.geojson",
            "TUNE": True,
        },
        "part": {"INPUT": "cube.vrt", "OUTPUT": "part.tif", "EXTENT": extent, "BANDS": "4-6"},
        "product": {"PRODUCT": "PRS_L2D.he5", "OUTPUT": "p.tif", "BANDS": "1-2", "TUNE": False},
        "cancelled": pair | {"OUTPUT": "cancelled/cube.vrt", "TUNE": True},
        "refused": pair | {"OUTPUT": "no.tif", "BANDS": "99"},
        "unguided": {"INPUT": AWKWARD, "OUTPUT": "no.tif"},
        "chosen": pair
        | {"OUTPUT": "c.tif", "RESOLUTION": 10, "GUIDE_BANDS": "1", "QUALITY": "cq.tif"}
        | {"MASK": "classes.tif", "MASK_BAND": "1", "MASK_VALUES": "9"},
        "missing": pair | {"OUTPUT": "no.tif"},
    }
    files = {"INPUT", "PRODUCT", "MASK", "OUTPUT", "QUALITY", "REPORT"}
    return {
        label: {
            "name": "expand" if label == "part" else "sharpen",
            "command": f"{folder}/pan.tif" if label == "missing" else command,
            "cancel_at": 13 if label == "cancelled" else 101,
            "parameters": {k: f"{folder}/{v}" if k in files else v for k, v in given.items()},
        }
        for label, given in listed.items()
    }


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    prefix = os.environ.get("RHOPNN_TEST_QGIS", "/usr")  # or a conda environment
    if prefix == "/usr" and not Path("/usr/lib/python3/dist-packages/qgis").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs qgis and python3-qgis")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("qgis"))
        pair = simulation.pair((20, 22), np.array([400.0, 455, 500, 555, 645, 860, 1600]))
        (
            write_tif(AWKWARD, pair.hs, grid(30), pair.wavelengths),
            write_tif("pan.tif", pair.pan, grid(5)),
        )
        with rasterio.open(AWKWARD, "r+") as file:
            file.descriptions = [f"B{number}" for number in file.indexes]
        classes = np.full((20, 22), 4, "u1")
        classes[:5] = 9
        write_tif("classes.tif", classes, grid(30))
        simulation.write_prisma("PRS_L2D.he5", (8, 9))
        Path("cancelled").mkdir()
        Path("jobs.json").write_text(json.dumps(jobs(folder)))
        subprocess.run([sys.executable, ROOT / "scripts/build_plugin.py", "plugin.zip"], check=True)
        variables = {
            "PATH": "/usr/bin:/bin",
            "HOME": str(folder),
            "QT_QPA_PLATFORM": "offscreen",
            "LANG": "C.UTF-8",
        }
        if prefix != "/usr":
            variables |= {
                "QGIS_PREFIX_PATH": prefix,
                "PYTHONPATH": f"{prefix}/share/qgis/python",
                "PROJ_DATA": f"{prefix}/share/proj",
                "GDAL_DATA": f"{prefix}/share/gdal",
            }
        script = Path(__file__).with_name("in_qgis.py")
        command = [f"{prefix}/bin/python3", script]
        subprocess.run(command, env=variables, check=True, timeout=600)
        found = json.loads(Path("results.json").read_text())
    return folder, found["jobs"], found["outputs"]


def test_sharpen_loads_the_cube_in_true_colour_with_its_quality_and_report(session):
    folder, done, outputs = session
    job = done["whole"]
    assert (job["ok"], job["errors"], outputs["REPORT"]) == (True, [], "outputHtml")
    assert Path(job["results"]["REPORT"]).read_text().lower().startswith("<!doctype html")
    cube, quality = job["layers"]["cube.vrt"], job["layers"]["q.tif"]
    assert (cube["renderer"], cube["bands"]) == ("multibandcolor", [5, 4, 2])
    assert ("645" in cube["labels"][0], cube["shown"], quality["shown"]) == (True, True, False)
    assert quality["legend"][0].startswith("No detail added")
    assert 80 < job["last"] < 100
    # QGIS's GDAL is another release than rhopnn's.
    np.testing.assert_allclose(cube["centre"], rhopnn.open(folder / "cube.vrt")[:, 60, 66], atol=1)
    assert (job["progresses"] == sorted(job["progresses"]), len(job["progresses"]) > 9) == (
        True,
        True,
    )


def test_a_mask_of_polygons_in_another_crs_lands_on_its_ground(session):
    shares = read(session[0] / "q.tif")[0]
    assert (shares[24:76, 24:96].max(), shares[100:].min()) == (0, 100)


def test_expand_takes_an_extent_in_another_crs(session):
    assert session[1]["part"]["layers"]["part.tif"]["bands"] == [3, 2, 1]
    with rasterio.open(session[0] / "part.tif") as file:
        assert (file.count, file.bounds) == (3, pytest.approx(BOUNDS, abs=5.1))


def test_a_product_file_needs_no_layer_and_its_warnings_are_shown(session):
    job = session[1]["product"]
    assert job["layers"]["p.tif"]["size"] == [48, 54]
    assert any("too few" in warning for warning in job["warnings"])


def test_cancelling_leaves_nothing(session):
    job = session[1]["cancelled"]
    assert (job["results"], job["layers"], max(job["progresses"]) < 50) == ({}, {}, True)
    assert (list((session[0] / "cancelled").iterdir()), job["errors"]) == ([], [])


@pytest.mark.parametrize(
    ("job", "cause"),
    [("refused", "has bands 1 to 7"), ("missing", "pip install"), ("unguided", 'with "Guide"')],
)
def test_a_failure_says_why(session, job, cause):
    failed = session[1][job]
    assert (failed["ok"], cause in " ".join(failed["errors"])) == (False, True)


def test_the_dialog_preselects_the_cube_and_explains_every_input(session):
    assert session[2]["dialog"] == {"preselected": 7, "optional": False, "without help": []}


def test_the_resolution_and_a_masks_values_are_passed_on(session):
    assert session[1]["chosen"]["layers"]["c.tif"]["size"] == [60, 66]
    shares = read(session[0] / "cq.tif")[0]
    assert (shares[:12].max(), shares[30:].min()) == (0, 100)
