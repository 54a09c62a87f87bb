"""Holds what was released. The files in this folder were made by commit 555f06e, and those in
each subfolder by the commit that it is named after. They stand for what users have stored: never
make them again. The inputs of all later releases are in 370bdab/."""

import inspect
import itertools
import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import rhopnn
import simulation
from released import surface
from rhopnn_scenes.io.inputs import open_raster
from samples import read, rmse, without_weights

HERE = Path(__file__).parent
LATER = SECOND, THIRD, FOURTH = HERE / "370bdab", HERE / "611a2f9", HERE / "c143ea9"
SURFACES = {at: json.loads((at / "surface.json").read_text()) for at in (HERE, *LATER)}
RELEASED = SURFACES[FOURTH]  # which holds all names of the earlier releases, as a test below shows
VERSION_2 = pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda folder: folder.name)
FROM_VERSION_2 = pytest.mark.parametrize("release", LATER, ids=lambda folder: folder.name)
INPUTS = HERE / "hs.tif", HERE / "pan.tif"


@pytest.mark.parametrize(("first", "second"), list(itertools.pairwise(SURFACES.values())))
def test_each_release_kept_all_names_of_the_one_before(first, second):
    for kind in ("python", "flags", "json"):
        assert set(first[kind]) <= set(second[kind])
    for kind in ("keywords", "choices"):
        assert all(set(words) <= set(second[kind][name]) for name, words in first[kind].items())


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
    found = set(surface.json_keys(lambda *arguments: cli(*arguments, "--json").json))
    displaced = SECOND / "pan.safetensors", SECOND / "rough.tif", "--pan", SECOND / "pan.tif"
    found |= set(surface.keys(cli("apply", *displaced, "-o", "d.tif", "--json").json, "displaced"))
    exported = cli("export", "pipeline", "b", "-o", "p.onnx", "--json").json
    found |= set(surface.keys(exported, "export pipeline"))
    assert set(RELEASED["json"]) - found == set()


@pytest.mark.parametrize("release", SURFACES.values(), ids=[at.name for at in SURFACES])
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_config_file_of_every_setting_is_read_whole(preset, release):
    Path("all.json").write_text(json.dumps(release["settings"][preset]))
    result = rhopnn.sharpen(*INPUTS, output="out.tif", method="exp", config="all.json")
    assert asdict(result.settings).items() >= release["settings"][preset].items()


def test_the_paper_preset_keeps_its_values():
    result = rhopnn.sharpen(*INPUTS, output="out.tif", method="exp", preset="paper")
    assert asdict(result.settings).items() >= RELEASED["settings"]["paper"].items()


def assert_as_good_as_released(fused, preset):
    kept = read(HERE / f"{preset}.tif", masked=True)
    if preset == "paper":
        np.testing.assert_allclose(fused.filled(), kept.filled(), atol=1)
    truth = 8 * simulation.pair((22, 24), np.array([500.0, 850]), 3, seed=3).truth  # of INPUTS
    assert np.array_equal(fused.mask, kept.mask)
    assert rmse(fused, truth) <= 1.0005 * rmse(kept, truth)  # rounding differs between CPUs


@pytest.mark.parametrize("backend", ["fft", "onnxruntime"])
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_version_1_bundle_is_used_and_is_no_less_accurate(preset, backend):
    path = HERE / f"{preset}.safetensors"
    fused = rhopnn.apply(path, *INPUTS, backend=backend, device="cpu")
    assert_as_good_as_released(fused, preset)
    assert rmse(rhopnn.apply(without_weights(path), *INPUTS), fused) > 20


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
    assert_as_good_as_released(fused, preset)


@pytest.mark.parametrize("name", ["fast.tif", "fast.hdr", "fast.mat"])
def test_a_released_output_opens_with_its_geometry(name):
    described = rhopnn.info(HERE / name)
    assert (described["kind"], described["nodata"]) == ("output", 0)
    assert [band["wavelength"] for band in described["bands"]] == [500, 850]
    scored = rhopnn.evaluate(HERE / name, *INPUTS)
    assert list(scored.shift) == described["shift"] != [0, 0]
    assert scored.e_max <= 0.65


@pytest.mark.parametrize("backend", ["fft", "onnxruntime"])
@pytest.mark.parametrize(("name", "guide"), [("pan", "pan"), ("bands", "bands"), ("each", "pan")])
@FROM_VERSION_2
def test_a_later_bundle_is_used_and_is_no_less_accurate(release, name, guide, backend):
    path, inputs = release / f"{name}.safetensors", (SECOND / "hs.tif", SECOND / f"{guide}.tif")
    assert rhopnn.info(path)["format_version"] == (3 if release == FOURTH else 2)
    fused, plain = (
        rhopnn.apply(bundle, *inputs, backend=backend, device="cpu")
        for bundle in (path, without_weights(path))
    )
    truth = read(SECOND / "truth.tif")[[band["band"] - 1 for band in rhopnn.info(path)["bands"]]]
    assert rmse(fused, truth) <= 1.0005 * SURFACES[release]["rmse"][name]  # CPUs round differently
    assert rmse(fused, plain) > 0.05 * rmse(fused, truth)


@pytest.mark.parametrize(
    ("kept", "hs", "guide"), [("paper_bands", "hs", "bands"), ("paper_rough", "rough", "pan")]
)
@VERSION_2
def test_a_version_2_paper_bundle_gives_its_very_pixels(release, kept, hs, guide):
    inputs = SECOND / f"{hs}.tif", SECOND / f"{guide}.tif"
    made = rhopnn.apply(release / "paper.safetensors", *inputs, bands=[2], output="out.tif")
    assert list(made.shift) == rhopnn.info(release / f"{kept}.tif")["shift"]
    np.testing.assert_allclose(read("out.tif"), read(release / f"{kept}.tif"), atol=1)


@FROM_VERSION_2
def test_an_output_with_a_displacement_field_is_scored_as_it_was(release):
    scored = rhopnn.evaluate(release / "out.tif", SECOND / "rough.tif", SECOND / "pan.tif")
    assert scored.e_max == pytest.approx(SURFACES[release]["e_max"], abs=1e-3)


FINISHED = {
    "1.0.0 (555f06e)": (HERE / "fast.tif", *INPUTS, HERE / "fast.safetensors", {}),
    "1.1.0": (
        *(THIRD / "out.tif", SECOND / "rough.tif", SECOND / "pan.tif", THIRD / "pan.safetensors"),
        {"COMPRESS": "DEFLATE", "PREDICTOR": "2"},
    ),
    "1.2.0": (
        *(FOURTH / "out.tif", SECOND / "rough.tif", SECOND / "pan.tif", FOURTH / "pan.safetensors"),
        {"COMPRESS": "DEFLATE", "PREDICTOR": "2"},
    ),
    "1.0.0 (370bdab)": (
        *(SECOND / name for name in ("out.tif", "rough.tif", "pan.tif", "pan.safetensors")),
        {"COMPRESS": "DEFLATE", "PREDICTOR": "2"},
    ),
}


@pytest.mark.parametrize("release", FINISHED)
def test_batch_skips_a_releases_output_names_that_release_and_remakes_it_on_request(release):
    output, hs, pan, bundle, creation_options = FINISHED[release]
    Path("out").mkdir()
    shutil.copy(output, f"out/{hs.name}")
    Path("pairs.csv").write_text(f"hs,pan\n{hs},{pan}\n")
    options = {"output": "out", "bundle": bundle, "creation_options": creation_options}
    (line,) = rhopnn.batch("pairs.csv", **options)
    assert (line["status"], line["made_by"]) == ("skipped", f"rhopnn {release}")
    assert release in line["warnings"][-1]
    (line,) = rhopnn.batch("pairs.csv", overwrite=True, **options)
    assert (line["status"], line["made_by"]) == ("done", f"rhopnn {rhopnn.__version__}")
    assert rhopnn.info(f"out/{hs.name}")["software"] == line["made_by"]


def test_a_compact_output_of_version_1_opens_whole():
    """Release 1.1.0 made compact1/ from INPUTS, and GDAL 3.10 copied it to pixels.tif."""
    path, kept = HERE / "compact1/cube.vrt", read(HERE / "compact1/pixels.tif")
    rhopnn.expand(path, output="full.tif")
    for pixels in (read(path), read("full.tif"), rhopnn.open(path).values):
        np.testing.assert_allclose(pixels.astype(int), kept, atol=1)
        assert np.array_equal(pixels == 0, kept == 0)
    described = rhopnn.info(path)
    assert (described["compact_version"], described["nodata"]) == (1, 0)
    assert [band["wavelength"] for band in described["bands"]] == [500, 850]
    assert type(open_raster(path, "").reader).__name__ == "_Reader"  # and not GDAL's slow one
    assert rhopnn.evaluate(path, *INPUTS).e_max <= 0.65


@pytest.mark.parametrize("release", [THIRD, FOURTH], ids=lambda folder: folder.name)
def test_a_compact_output_with_a_displacement_field_opens_as_its_full_twin(release):
    path, kept = release / "cube.vrt", read(release / "out.tif", masked=True)
    rhopnn.expand(path, output="full.tif")
    for pixels in (read(path, masked=True), read("full.tif", masked=True)):
        assert np.array_equal(pixels.mask, kept.mask)
        assert rmse(pixels, kept) < 0.02 * kept.std()
    assert rhopnn.evaluate(path, SECOND / "rough.tif", SECOND / "pan.tif").e_max <= 0.65


def test_a_bundle_of_370bdab_keeps_its_inputs_when_it_is_saved_or_tuned_again():
    inputs, old = (SECOND / "hs.tif", SECOND / "bands.tif"), SECOND / "bands.safetensors"
    rhopnn.tune(*inputs, init=old, config={"base_steps": 0}, output="again.safetensors")
    assert np.array_equal(rhopnn.apply("again.safetensors", *inputs), rhopnn.apply(old, *inputs))
    mixes = [rhopnn.info(at / old.name)["scaling"]["guide_mix"] for at in (SECOND, THIRD)]
    assert mixes == ["linear", "curved"]


def streamed(bundle, guide="pan"):
    with rhopnn.Session(bundle, device="cpu") as session:
        pair = read(SECOND / "hs.tif"), read(SECOND / f"{guide}.tif")
        return np.ma.concatenate([*session.stream([pair])], axis=1)


@pytest.mark.parametrize(("name", "guide"), [("pan", "pan"), ("bands", "bands"), ("each", "pan")])
def test_a_version_3_bundle_is_used_in_a_stream_and_is_no_less_accurate(name, guide):
    path = FOURTH / f"{name}.safetensors"
    sharp, plain = (streamed(bundle, guide) for bundle in (path, without_weights(path)))
    truth = read(SECOND / "truth.tif")[[band["band"] - 1 for band in rhopnn.info(path)["bands"]]]
    assert rmse(sharp, truth) <= 1.0005 * RELEASED["streamed_rmse"][name]
    assert rmse(sharp, plain) > 0.05 * rmse(sharp, truth)


def test_a_version_3_paper_bundle_gives_its_very_pixels_applied_and_streamed():
    path = FOURTH / "paper.safetensors"
    applied = rhopnn.apply(path, SECOND / "hs.tif", SECOND / "pan.tif", bands=[2])
    np.testing.assert_allclose(applied, read(FOURTH / "paper.tif"), atol=1)
    kept = np.load(FOURTH / "paper_streamed.npz")["sharp"]
    np.testing.assert_allclose(streamed(path), kept, atol=1)


def test_the_exported_graph_keeps_its_inputs_outputs_and_metadata():
    rhopnn.export_pipeline(FOURTH / "pan.safetensors", "p.onnx", tile=(8, 10), precision="float16")
    then, now = map(onnxruntime.InferenceSession, (FOURTH / "pan.onnx", "p.onnx"))
    for listed in ("get_inputs", "get_outputs"):
        old, new = ([(x.name, x.shape, x.type) for x in getattr(s, listed)()] for s in (then, now))
        assert old == new
    old, new = (session.get_modelmeta().custom_metadata_map for session in (then, now))
    assert set(old) <= set(new)
    assert {key for key in old if old[key] != new[key]} <= {"weights"}
    cube, guide = read(SECOND / "hs.tif")[:, :32, :34], read(SECOND / "pan.tif")[:, :96, :102]
    inputs = {"cube": cube[None].astype("f4"), "guide": guide[None].astype("f4")}
    (kept, _), (sharp, _) = (session.run(None, inputs) for session in (then, now))
    truth = read(SECOND / "truth.tif")[:, 36:60, 36:66]
    assert rmse(sharp[0], truth) <= 1.005 * rmse(kept[0], truth)
