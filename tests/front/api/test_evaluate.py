import numpy as np
import pytest
import rasterio
from scipy import io

import rhopnn
import simulation
from rhopnn_scenes.quality.published_mtf import published_kernel
from samples import QUICK, grid, reprojection_error, write_tif, write_tifs

INDEXES = ("ergas", "sam", "q2n", "d_lambda", "d_s", "d_rho")


def indexes(evaluation):
    return [getattr(evaluation, name) for name in INDEXES]


@pytest.fixture(scope="module")
def fused(scene):
    return rhopnn.sharpen(scene, method="glp-fs")


@pytest.mark.parametrize("scale", [1, 1 / 65536])
def test_all_six_indexes_match_the_toolbox_in_any_units(real_data, scale):
    values = np.load(real_data / "toolbox_values.npz")
    fused, hs, pan, truth = (values[name] * scale for name in ("fused", "hs", "pan", "truth"))
    expected = [float(values[name.replace("sam", "sam_degrees")]) for name in INDEXES]
    found = rhopnn.evaluate(fused, hs, pan, truth=truth, config={"phase": 3})
    assert indexes(found) == pytest.approx(expected, rel=1e-3)
    np.testing.assert_allclose(published_kernel(6), values["mtf_41_ratio6"], atol=1e-12)


def test_the_command_on_a_non_square_scene(cli, scene, fused, pair):
    found = cli("evaluate", write_tif("f.tif", fused), scene, "--json").json
    a, b = (cube[:, 10:-11, 10:-11].astype(float) for cube in (fused, pair.truth))
    assert found["ergas"] == pytest.approx(
        100 / 6 * np.sqrt((((a - b) ** 2).mean((1, 2)) / b.mean((1, 2)) ** 2).mean())
    )
    cosines = (a * b).sum(0) / np.linalg.norm(a, axis=0) / np.linalg.norm(b, axis=0)
    assert found["sam"] == pytest.approx(np.degrees(np.arccos(cosines)).mean(), rel=1e-5)
    plain = rhopnn.sharpen(scene, method="exp", dtype="float64")
    expected = reprojection_error(fused[1], pair.hs[1]) / reprojection_error(plain[1], pair.hs[1])
    assert found["bands"][1]["e"] == pytest.approx(expected, rel=1e-3)
    assert "d_rho" in cli("evaluate", "f.tif", scene).out


def test_the_truth_is_perfect_and_without_one_there_are_three_indexes(scene, pair):
    perfect = rhopnn.evaluate(pair.truth, scene)
    assert indexes(perfect)[:3] == pytest.approx([0, 0, 1], abs=1e-5)
    assert perfect.e_max < 0.02
    assert [value is None for value in indexes(rhopnn.evaluate(pair.truth, pair.hs, pair.pan))] == [
        True
    ] * 3 + [False] * 3


def test_streaming_in_small_tiles_changes_nothing(scene, fused, monkeypatch):
    whole = indexes(rhopnn.evaluate(fused, scene))
    monkeypatch.setattr("rhopnn_scenes.quality.q2n._VALUES_PER_READ", 1)
    monkeypatch.setattr("rhopnn_scenes.fusion.arrays.host.HostArrays.tile_shape", (25, 25))
    assert indexes(rhopnn.evaluate(fused, scene)) == pytest.approx(whole, rel=1e-4)


def test_nodata_takes_no_part():
    pair = simulation.pair((40, 44))
    fused = rhopnn.sharpen(pair.hs, pair.pan, method="glp-fs")
    outside = np.broadcast_to(~simulation.swath(pair.pan.shape, 0.8), fused.shape)
    full, one, other = (
        rhopnn.evaluate(cube, pair.hs, pair.pan, truth=pair.truth)
        for cube in (
            fused,
            np.where(outside, np.nan, fused),
            np.ma.MaskedArray(np.where(outside, 6e4, fused), outside),
        )
    )
    assert one == other
    assert [*indexes(one)[:3], one.e_max] == pytest.approx(
        [*indexes(full)[:3], full.e_max], rel=0.06
    )


def test_an_output_in_physical_units_scores_the_same(pair, fused):
    hs, pan = write_tifs(pair)
    with rasterio.open(hs, "r+") as file:
        file.scales, file.offsets = (1e-4, 2e-4, 3e-4), (0.1, 0.1, 0.1)
    counts = rhopnn.evaluate(fused, hs, pan, truth=pair.truth)
    with rasterio.open(
        write_tif("f.tif", fused * np.array([1, 2, 3.0])[:, None, None] + 1000, grid(5)), "r+"
    ) as file:
        file.scales = (1e-4,) * 3
    assert indexes(rhopnn.evaluate("f.tif", hs, pan, truth=pair.truth)) == pytest.approx(
        indexes(counts), rel=1e-3
    )


def test_rhopnns_own_output_brings_its_bands_area_and_geometry():
    pair = simulation.pair((30, 30), offset=(5, 0))
    hs, pan = write_tifs(pair)
    area = (500_000, 3_999_200, 500_750, 3_999_970)
    made = rhopnn.sharpen(hs, pan, output="f.img", bands="2-3", bounds=area, config=QUICK)
    found = rhopnn.evaluate("f.img", hs, pan, truth=pair.truth)
    assert found.shift == made.shift == pytest.approx((2.5, -2.5), abs=0.1)
    for ours, theirs in zip(found.bands, made.bands, strict=True):
        assert (ours.band, ours.e, ours.spatial_loss) == pytest.approx(
            (theirs.band, theirs.e, theirs.spatial_loss), abs=1e-4
        )
    assert rhopnn.evaluate("f.img", hs, pan, register="off").e_max > 1


def test_cubes_that_do_not_fit_are_refused(scene, fused):
    for cube, options, cause in (
        (fused[:2], {}, "has 2 bands"),
        (fused[:, 1:], {}, "not on the grid"),
        (fused, {"truth": fused[:, 1:]}, "the truth array .* does not cover"),
    ):
        with pytest.raises(rhopnn.InputError, match=cause):
            rhopnn.evaluate(cube, scene, **options)


def test_degrade_follows_walds_protocol(cli):
    pair = simulation.pair((38, 45), ratio=3)
    assert cli("degrade", write_tifs(pair, 3)[0], "--pan", "pan.tif", "-o", "wald.mat").code == 0
    made = io.loadmat("wald.mat")
    assert np.array_equal(made["I_GT"], np.dstack(pair.hs)[:36])
    assert (made["I_MS_LR"].shape, made["wavelengths"].tolist()) == ((12, 15, 3), [[480, 680, 880]])
    assert reprojection_error(made["I_GT"][..., 0], made["I_MS_LR"][..., 0], 3) < 0.01
    assert np.corrcoef(made["I_PAN"].ravel(), made["I_GT"][..., 0].ravel())[0, 1] > 0.99
    exp, glp = (
        rhopnn.evaluate(rhopnn.sharpen("wald.mat", method=m), "wald.mat").ergas
        for m in ("exp", "glp-fs")
    )
    assert glp < exp
    cli("degrade", "hs.tif", "--pan", "pan.tif", "-o", "x.mat", "--ratio", 20).refused(
        "from 2 to 12"
    )
