import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

import rhopnn
import simulation
from rhopnn_scenes.bundles.bundle import read_bundle, write_bundle
from rhopnn_scenes.bundles.matching import match_bands
from rhopnn_scenes.opening.pair import open_scene
from samples import (
    QUICK,
    ROOT,
    drawn_scene,
    files_here,
    read,
    rmse,
    without_weights,
    write_mat,
    write_tifs,
)


def rewrite(source, tensors=None, **changes):
    with safe_open(source, "np") as file:
        save_file(tensors or load_file(source), "changed.safetensors", file.metadata() | changes)
    return "changed.safetensors"


@pytest.mark.parametrize("place", [0.001, 0.3, 0.999])
@pytest.mark.parametrize("damage", ["cut", "flip"])
def test_a_damaged_bundle_is_refused(cli, scene, bundle, damage, place):
    data = bytearray(bundle.read_bytes())
    at = int(len(data) * place)
    data[at] ^= 1
    Path("bad").write_bytes(data[:at] if damage == "cut" else data)
    cli("apply", "bad", scene, "-o", "out.tif").refused("bad: cannot be read as a bundle")
    assert files_here() == ["bad"]


def test_other_files_and_newer_versions_are_refused(cli, scene, bundle):
    for make, cause in (
        (lambda: scene, "not a rhopnn bundle"),
        (lambda: "absent", "no such bundle"),
        (lambda: rewrite(bundle, format="pt"), "not a rhopnn bundle"),
        (lambda: rewrite(bundle, format_version="4"), "newer than this rhopnn"),
        (lambda: rewrite(bundle, {"conv1.weight": np.ones(3)}), "names and shapes"),
    ):
        cli("apply", make(), scene, "-o", "out.tif").refused(cause)


def test_a_bundle_from_another_sensor_is_refused(cli, bundle):
    for pair, cause in (
        (simulation.pair(ratio=3), "ratio of 6 but"),
        (simulation.pair(bands=np.array([480.0, 1600, 2200])), "no weights for band(s) 2-3"),
    ):
        cli("apply", bundle, write_mat("other.mat", pair), "-o", "out.tif").refused(cause)
    with pytest.raises(rhopnn.InputError, match="no wavelengths to match"):
        rhopnn.apply(bundle, pair.hs[:2], pair.pan)


def test_another_scene_is_matched_by_wavelength_and_holds_the_bound(band_bundle):
    bundle = band_bundle
    pair = simulation.pair((17, 12), np.array([884.0, 476]), seed=5)
    hs, pan = write_tifs(pair)
    assert match_bands(read_bundle(bundle), open_scene(hs, pan)) == [2, 0]
    assert rhopnn.apply(bundle, hs, pan, output="out.tif", gamma=0.1).e_max <= 0.1
    # Each band has taken the weights of its own wavelength, whatever its place in the file.
    fused, opened = rhopnn.apply(bundle, hs, pan), read_bundle(bundle)
    for position, same in ((2, [True, False]), (0, [False, True])):
        one = rhopnn.apply(
            replace(opened, weights=lambda _, p=position: opened.weights(p)), hs, pan
        )
        assert (one == fused).all(axis=(1, 2)).tolist() == same


def test_a_bundle_of_some_bands_applies_to_those(scene):
    bundle = rhopnn.tune(scene, bands="1,3", config=QUICK)
    assert [band.band for band in rhopnn.apply(bundle, scene, output="out.tif").bands] == [1, 3]
    with pytest.raises(rhopnn.InputError, match=r"no weights for band\(s\) 2"):
        rhopnn.apply(bundle, scene, bands="1-3")


def test_half_precision_halves_the_size_and_keeps_the_accuracy(scene, bundle, pair):
    write_bundle(read_bundle(bundle), Path("half"), "float16")
    assert Path("half").stat().st_size < 0.51 * bundle.stat().st_size
    full, half, none = (rhopnn.apply(b, scene) for b in (bundle, "half", without_weights(bundle)))
    assert rmse(half, pair.truth) == pytest.approx(rmse(full, pair.truth), rel=1e-3)
    assert rmse(half, full) < 0.1 * rmse(none, full)


def test_save_bundle_gives_what_tune_gives(cli, scene, quick):
    cli("sharpen", scene, "-o", "out.tif", "--config", quick, "--save-bundle", "a")
    described = cli("tune", scene, "-o", "b", "--config", quick, "--json").json
    assert described["bands"] == cli("info", "a", "--json").json["bands"]
    assert (described["kind"], described["count"], described["ratio"]) == ("bundle", 3, 6)
    assert np.array_equal(load_file("a")["conv2.weight"], load_file("b")["conv2.weight"])
    shutil.copy("a", "a.tif")
    cli("apply", "a.tif", scene, "-o", "a.tif", "--overwrite").refused("is also an input")


def test_a_bundle_loads_and_saves_itself(bundle):
    loaded = rhopnn.Bundle.load(str(bundle))
    copy = rhopnn.Bundle.load(loaded.save("copy"))
    assert copy.bands == loaded.bands
    assert np.array_equal(copy.weights(2)["conv3.weight"], loaded.weights(2)["conv3.weight"])
    for path, options, cause in (
        ("copy", {}, "already exists"),
        (bundle, {"overwrite": True}, "is also an input"),
        ("other", {"precision": "int8"}, "float32 or float16"),
    ):
        with pytest.raises(rhopnn.InputError, match=cause):
            loaded.save(path, **options)


def test_each_band_has_the_record_and_weights_of_its_strongest_component(bundle):
    opened, described = read_bundle(bundle), rhopnn.info(bundle)
    assert (described["format_version"], len(described["components"])) == (3, 3)
    assert described["steps"] == 3 + 3 * 2
    for position, record in enumerate(opened.bands):
        own = opened.components[record.component - 1]
        assert (record.band, record.e, record.tuned) == (position + 1, own.e, True)
        last = opened.image_weights(record.component - 1)["conv3.weight"]
        assert np.array_equal(opened.weights(position)["conv3.weight"], last)
    assert rmse(*(opened.image_weights(rank)["conv3.weight"] for rank in (0, 1))) > 0


def test_a_bundle_serves_other_ground_whose_components_differ():
    (first, first_pan, _), (hs, pan, truth) = drawn_scene(8), drawn_scene(7)
    bundle = rhopnn.tune(first[:1] * np.reshape([1, 2, 3], (3, 1, 1)), first_pan, config=QUICK)
    result = rhopnn.apply(bundle, hs, pan, output="out.tif")
    assert len(bundle.components) < len(result.components)
    assert rmse(read("out.tif"), truth) < 0.98 * rmse(
        rhopnn.sharpen(hs, pan, method="local-gain"), truth
    )


def test_components_must_agree_with_the_bundle(scene, bundle, band_bundle):
    for path, wanted, cause in ((bundle, "all", "on components"), (band_bundle, 2, "band by band")):
        with pytest.raises(rhopnn.InputError, match=f"was tuned {cause}"):
            rhopnn.tune(scene, init=path, components=wanted)


def test_a_version_1_bundle_saved_again_gives_the_same_pixels():
    folder = ROOT / "tests/released"
    old, inputs = (
        rhopnn.Bundle.load(folder / "fast.safetensors"),
        (folder / "hs.tif", folder / "pan.tif"),
    )
    new = rhopnn.Bundle.load(old.save("new"))
    assert (old.format_version, new.format_version, new.bands) == (1, 3, old.bands)
    assert np.array_equal(rhopnn.apply(new, *inputs), rhopnn.apply(old, *inputs))
