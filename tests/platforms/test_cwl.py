"""The OGC Application Package, with the reference runner and without a container."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pystac
import pytest

import rhopnn
from samples import ROOT, grid, read, write_item, write_tif

pytestmark = pytest.mark.cwl
PACKAGE = ROOT / "deploy/rhopnn.cwl"


def tool(name, *arguments):
    if not (folder := os.environ.get("RHOPNN_TEST_CWL")):
        pytest.skip("needs cwltool and eoap-validator: run `make test-cwl`")
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        [Path(folder, name), *arguments], env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def staged(name, image, metres):
    """As a platform stages an input: a catalogue, with its one item in a folder."""
    Path(name, "item").mkdir(parents=True)
    write_tif(f"{name}/item/image.tif", image, grid(metres))
    write_item(f"{name}/item/item.json", {"image": {"href": "image.tif"}})
    links = [{"rel": "item", "href": "item/item.json"}]
    catalogue = {"type": "Catalog", "stac_version": "1.1.0", "id": name, "links": links}
    Path(name, "catalog.json").write_text(json.dumps(catalogue))
    return name


def test_staged_inputs_become_a_catalogue(pair):
    inputs = "--cube", staged("cube", pair.hs, 30), "--guide", staged("guide", pair.pan, 5)
    made = tool("cwltool", "--no-container", "--outdir=out", f"{PACKAGE}#rhopnn", *inputs)
    (item,) = pystac.Catalog.from_file(
        f"{json.loads(made)['stac']['path']}/catalog.json"
    ).get_items()
    wanted = rhopnn.sharpen(pair.hs, pair.pan, no_tune=True)
    np.testing.assert_allclose(read(item.assets["data"].get_absolute_href()), wanted, atol=1)
    assert "cloud-optimized" in item.assets["data"].media_type


def test_the_package_is_valid_and_of_this_version():
    tool("eoap-validator", f"{PACKAGE}#rhopnn")
    assert PACKAGE.read_text().count(rhopnn.__version__) == 3
