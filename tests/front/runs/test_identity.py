"""A run is known by all that decides its pixels, and touches only its own files."""

import os
from pathlib import Path

import numpy as np
import pytest

import rhopnn
import simulation
from rhopnn.api.options import SharpenOptions
from rhopnn.runs.finished import finished_by
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request, as_bundle
from rhopnn_runtime.files import atomic
from samples import CORNER, files_here, grid, read, write_tif, write_tifs

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
WEST, NORTH = CORNER
AREA = WEST, NORTH - 200, WEST + 200, NORTH
BASE = {"bounds": AREA, "mask": "mask.tif", "pan_mask": "mask.tif"}
# Another value for each option that decides pixels. The others must be named below.
CHANGES = {
    "method": "exp", "components": 2, "no_tune": True, "bands": "1-2", "wavelengths": "400-700",
    "bounds": (WEST + 30, NORTH - 200, WEST + 230, NORTH), "src_nodata": 7, "pan_bands": "1",
    "resolution": 10, "mask": None, "mask_band": 1, "mask_values": "2", "pan_mask": None,
    "pan_mask_band": 1, "pan_mask_values": "2", "no_product_masks": True, "register": "off",
    "mtf_gain": 0.4, "gamma": 0.5, "preset": "paper", "spatial_loss": "abs", "seed": 1,
    "init": "bundle", "config": {"base_steps": 3}, "backend": "onnxruntime", "device": "cpu",
    "precision": "float32", "tile_size": 32, "engine": "mask.tif", "format": "cog",
    "dtype": "float32", "creation_options": {"COMPRESS": "LZW"}, "networks": 1,
    "strict_bound": True, "align_to": "cube", "band_wavelengths": "430-860", "bad_bands": "2",
    "mask_bits": "1", "pan_mask_bits": "1",
}  # fmt: skip
HARMLESS = {
    "overwrite", "resume", "progress", "report", "quality", "save_bundle", "bundle_precision",
    "max_memory", "bounds_crs", "stac", "datetime", "uncertainty",
}  # fmt: skip


@pytest.fixture
def job_with(pair, bundle):
    hs = write_tif(
        "wyvern_d-001_20250508T092313_a60915a4.tiff", pair.hs, grid(30), pair.wavelengths
    )
    guide, classes = write_tif("pan.tif", pair.truth[:2], grid(5)), np.zeros_like(pair.hs[:2], "u1")
    classes[0, 0, 0], classes[0, 2, 2], classes[1, 4, 4] = 1, 2, 1
    write_tif("mask.tif", classes, grid(30))
    write_tif(f"{hs.stem}_data_mask.tiff", np.roll([1 - classes[1], classes[1]], 2, 1), grid(30))
    Path("bundle").write_bytes(bundle.read_bytes())
    return lambda applied=None, **more: Job(Request(BASE | more), hs, guide, Path("o.tif"), applied)


def test_every_option_is_known_to_decide_pixels_or_not():
    assert set(CHANGES) | HARMLESS == SharpenOptions.__optional_keys__


@pytest.mark.parametrize("name", CHANGES)
def test_each_option_that_decides_pixels_is_part_of_the_identity(job_with, name):
    assert job_with(**{name: CHANGES[name]}).fingerprint != job_with().fingerprint


def test_the_others_are_not_and_applying_a_bundle_is_not_starting_from_it(job_with):
    others = {"overwrite": True, "quality": "q.tif", "max_memory": "9G", "bounds_crs": 32633}
    assert job_with(**others).fingerprint == job_with().fingerprint
    assert job_with(as_bundle("bundle")).fingerprint != job_with(init="bundle").fingerprint


@pytest.mark.parametrize("output", ["out.tif", "out.vrt", "out.hdr"])
def test_resume_finishes_after_a_stop_beside_any_renaming(pair, monkeypatch, output):
    inputs, replace = write_tifs(pair), Path.replace
    monkeypatch.setattr(
        "rhopnn.report.page.write_report", lambda path, *_: atomic.write_atomically(path, b"page")
    )
    options = {"no_tune": True, "quality": "q.tif", "report": "r.html", "save_bundle": "b.st"}
    wanted, stop = rhopnn.sharpen(*inputs, no_tune=True), 0
    while True:
        Path(folder := str(stop := stop + 1)).mkdir()
        paths = {k: f"{folder}/{v}" if isinstance(v, str) else v for k, v in options.items()}
        moments = []

        def stopping(source, target, moments=moments, stop=stop):
            if ".rhopnn-partial" in str(target):
                return replace(source, target)
            for step in (lambda: None, lambda: replace(source, target)):
                step()
                moments.append(target)
                if len(moments) == stop:
                    raise KeyboardInterrupt
            return target

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", stopping)
            try:
                rhopnn.sharpen(*inputs, output=f"{folder}/{output}", **paths)
                is_unbroken = True
            except KeyboardInterrupt:
                is_unbroken = False
        rhopnn.sharpen(*inputs, output=f"{folder}/{output}", resume=True, **paths)
        np.testing.assert_allclose(rhopnn.open(f"{folder}/{output}"), wanted, rtol=0.02)
        assert not list(Path(folder).glob("*.rhopnn-partial"))
        if is_unbroken:
            break
    assert stop > 8


def test_resume_replaces_no_file_that_another_has_put_in_the_place_of_its_own(pair):
    def stop(event):
        if event["stage"] == "Scoring":
            raise KeyboardInterrupt

    options = {"output": "o.tif", "method": "exp", "report": "r.html", "quality": "q.tif"}
    with pytest.raises(KeyboardInterrupt):
        rhopnn.sharpen(*write_tifs(pair), progress=stop, **options)
    for name in ("r.html", "q.tif"):
        Path(name).write_text("another's")
        with pytest.raises(rhopnn.InputError, match=f"{name}: already exists"):
            rhopnn.sharpen("hs.tif", "pan.tif", resume=True, **options)
        Path(name).unlink()


@pytest.mark.parametrize(
    ("name", "more"), [("o.tif", {}), ("o.tif", {"format": "cog"}), ("o.vrt", {})]
)
def test_an_output_that_was_cut_short_is_not_finished(name, more):
    inputs, options = write_tifs(simulation.pair((50, 50))), {"method": "glp-fs"} | more
    rhopnn.sharpen(*inputs, output=name, **options)
    assert finished_by(job := Job(Request(options), *inputs, Path(name)))
    file = next(Path().glob("*.parts-*/sharp*"), Path(name))
    os.truncate(file, file.stat().st_size * 3 // 4)
    assert finished_by(job) is None


def test_overwriting_spares_the_parts_of_a_renamed_vrt_and_removes_unused_ones(pair):
    inputs, options = write_tifs(pair), {"output": "a.vrt", "method": "glp-fs", "overwrite": True}
    rhopnn.sharpen(*inputs, **options)
    pixels = read(Path("a.vrt").rename("kept.vrt"))
    for bands in (None, "1-2", "1"):
        rhopnn.sharpen(*inputs, bands=bands, **options)
    assert np.array_equal(read("kept.vrt"), pixels)
    assert sum(".parts-" in name for name in files_here()) == 2
