"""Holds what was released. The files in this folder were made by commit 555f06e, and stand for
what users have stored: never make them again."""

import inspect
import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from released import surface
from samples import read, rmse, without_weights

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "surface.json").read_text())
INPUTS = HERE / "hs.tif", HERE / "pan.tif"


def test_every_public_name_and_parameter_is_still_there():
    assert set(RELEASED["python"]) - set(surface.python_names()) == set()


def test_no_function_has_gained_a_required_parameter():
    gained = set(surface.python_names()) - set(RELEASED["python"])
    known = tuple(f"{name}(" for name in RELEASED["python"])
    assert [item for item in gained if item.startswith(known) and "required" in item] == []


@pytest.mark.parametrize("name", RELEASED["keywords"])
def test_every_keyword_is_still_taken(name):
    function = getattr(rhopnn, name)
    parameters = inspect.signature(function).parameters.values()
    required = {p.name: "absent.mat" for p in parameters if p.default is p.empty}
    required.pop("options", None)
    if name == "batch":
        required["inputs"] = "absent*.mat"
    with pytest.raises(rhopnn.InputError, match="absent"):
        function(**required, **dict.fromkeys(RELEASED["keywords"][name]))


@pytest.mark.parametrize("keyword", RELEASED["choices"])
def test_every_choice_is_still_taken(keyword):
    for word in RELEASED["choices"][keyword]:
        with pytest.raises(rhopnn.InputError, match=r"absent\.mat: no such file"):
            rhopnn.sharpen("absent.mat", **{keyword: word})


def test_every_flag_is_still_there():
    assert set(RELEASED["flags"]) - set(surface.flags()) == set()


def test_every_json_key_is_still_there(cli):
    found = surface.json_keys(lambda *arguments: cli(*arguments, "--json").json)
    assert set(RELEASED["json"]) - set(found) == set()


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_config_file_of_every_setting_is_read_whole(preset):
    Path("all.json").write_text(json.dumps(RELEASED["settings"][preset]))
    result = rhopnn.sharpen(*INPUTS, output="out.tif", method="exp", config="all.json")
    assert asdict(result.settings).items() >= RELEASED["settings"][preset].items()


def test_the_paper_preset_keeps_its_values():
    result = rhopnn.sharpen(*INPUTS, output="out.tif", method="exp", preset="paper")
    assert asdict(result.settings).items() >= RELEASED["settings"]["paper"].items()


@pytest.mark.parametrize("backend", ["fft", "onnxruntime"])
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_version_1_bundle_gives_its_pixels(preset, backend):
    path, kept = HERE / f"{preset}.safetensors", read(HERE / f"{preset}.tif")
    fused = rhopnn.apply(path, *INPUTS, backend=backend, device="cpu")
    np.testing.assert_allclose(fused.filled(), kept, atol=1)
    assert rmse(rhopnn.apply(without_weights(path), *INPUTS).filled(), kept) > 20


def test_a_version_1_bundle_opens_whole():
    path, kept = HERE / "version1.safetensors", np.load(HERE / "version1.npz")
    described = rhopnn.info(path)
    (record,) = described["bands"]
    assert (described["format_version"], described["ratio"]) == (1, 6)
    assert (described["scaling"]["rule"], described["settings"]["coherence"]) == ("local-gain", 60)
    assert (record["first_band_steps"], len(record["e"])) == (20, 20 + record["steps"])
    np.testing.assert_allclose(
        rhopnn.apply(path, kept["hs"], kept["pan"], device="cpu"), kept["fused"], atol=1
    )


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_version_1_bundle_is_a_start_for_tuning(preset):
    path = HERE / f"{preset}.safetensors"
    again = rhopnn.tune(*INPUTS, init=path, config={"base_steps": 0})
    fused = rhopnn.apply(replace(again, path=None), *INPUTS, device="cpu")
    np.testing.assert_allclose(fused.filled(), read(HERE / f"{preset}.tif"), atol=1)


@pytest.mark.parametrize("name", ["fast.tif", "fast.hdr", "fast.mat"])
def test_a_released_output_opens_with_its_geometry(name):
    described = rhopnn.info(HERE / name)
    assert (described["kind"], described["nodata"]) == ("output", 0)
    assert [band["wavelength"] for band in described["bands"]] == [500, 850]
    scored = rhopnn.evaluate(HERE / name, *INPUTS)
    assert list(scored.shift) == described["shift"] != [0, 0]
    assert scored.e_max <= 0.65


def test_a_batch_that_the_release_finished_does_not_run_again():
    Path("out").mkdir()
    shutil.copy(HERE / "fast.tif", "out/hs.tif")
    Path("pairs.csv").write_text("hs,pan\n{},{}\n".format(*INPUTS))
    (line,) = rhopnn.batch("pairs.csv", output="out", bundle=HERE / "fast.safetensors")
    assert line["status"] == "skipped"
