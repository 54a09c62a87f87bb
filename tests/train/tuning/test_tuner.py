import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import rhopnn
import simulation
from rhopnn_scenes.bundles.bundle import read_bundle
from rhopnn_scenes.bundles.shipped import shipped_weights
from rhopnn_scenes.fusion.methods.catalogue import resolve
from rhopnn_scenes.fusion.methods.paper import PAPER
from rhopnn_scenes.opening.pair import open_scene
from rhopnn_scenes.scene.regions import representative_regions
from rhopnn_scenes.settings import make_settings
from rhopnn_train.losses import objective as losses
from rhopnn_train.losses.correlation import torch_correlation
from rhopnn_train.tuning.learner import Learner
from rhopnn_train.tuning.patches import Batch, Regions
from rhopnn_train.tuning.reduced import reduce_once_more
from rhopnn_train.tuning.tuner import Tuner
from samples import QUICK, reprojection_error, rmse

SHORT_PAPER = {"preset": "paper", "first_band_epochs": 1, "base_steps": 3, "eta": 0}


def same(a, b):
    return all(np.array_equal(a[name], b[name]) for name in a)


def tuner_of(scene, **values):
    settings, opened = make_settings(values), open_scene(scene)
    regions = Regions(opened, resolve("rho-pnn", settings).scaled_for(opened))
    return Tuner(regions, settings, torch.device("cpu"), "float32")


def whole_batch(scene, preset="fast", **values):
    opened, settings = open_scene(scene), make_settings({"preset": preset, **values})
    patches, _ = next(Regions(opened, resolve("rho-pnn", settings).scaled_for(opened)).bands(0))
    return patches.draw(np.random.default_rng(0), 1, 999, 0)


def test_the_paper_preset_is_the_papers_table():
    s = make_settings({"preset": "paper"})
    table = s.gamma, s.lower_threshold, s.beta, s.epsilon, s.spatial_steps, s.base_steps, s.eta
    assert table == pytest.approx((0.65, 0.59, 2, 0.007, 20, 80, 30))
    assert (s.learning_rate, s.spatial_loss, s.beta_halvings) == (1e-5, "abs", 3)


def test_lines_6_and_7_make_plain_interpolation_the_unit_of_error(scene, pair):
    batch = whole_batch(scene, "paper", band_scale="fixed")
    loss, error = losses.spectral_loss(batch.base, batch)
    assert error.item() == pytest.approx(1, abs=1e-3)
    interpolated = batch.base[0].numpy() * 65536
    assert loss.item() * 65536 == pytest.approx(
        reprojection_error(interpolated, pair.hs[0]), rel=1e-3
    )


def test_line_12_adds_the_spatial_loss_only_when_on(scene):
    batch, settings = whole_batch(scene, "paper"), make_settings({"preset": "paper"})
    objective = losses.Objective(settings, PAPER.training, 6, torch_correlation)
    off, on = (objective(batch.base * 0, batch, switch, 0.25) for switch in (False, True))
    assert off.objective.item() == losses.spectral_loss(batch.base, batch)[0].item()
    assert on.objective.item() == pytest.approx(off.objective.item() + 0.25 * on.spatial)


def test_only_the_signed_loss_minds_the_polarity(scene):
    batch = whole_batch(scene)
    batch = batch._replace(sign=-torch.ones_like(batch.sign))
    positive = torch.ones_like(batch.sign)
    assert [losses.spatial_loss(positive * k, batch, "abs").item() for k in (1, -1)] == [0, 0]
    assert [losses.spatial_loss(positive * k, batch, "signed").item() for k in (1, -1)] == [2, 0]


def test_the_paper_preset_switches_at_the_two_thresholds_and_keeps_the_best():
    pair = simulation.pair((8, 8), 2, 3)
    # Larger steps and looser thresholds than the paper's, so that a few cycles take seconds.
    config = {
        "first_band_epochs": 150,
        "learning_rate": 2e-4,
        "base_steps": 40,
        "eta": 0,
        "border": 0,
    }
    records = rhopnn.tune(
        pair.hs * 8, pair.pan * 8, preset="paper", gamma=0.95, config=config
    ).bands
    changes = set()
    for record in records:
        start = record.first_band_steps
        assert not record.on[start]
        for step in set(range(len(record.on) - 1)) - {start - 1}:
            e, was = record.e[step], record.on[step]
            assert record.on[step + 1] == (e < 0.95 * 0.59 / 0.65 or (was and e <= 0.95))
            changes.add((was, record.on[step + 1]))
        assert record.steps == record.budget or record.spatial_steps == 20
        own = range(start, len(record.e))
        within = [step for step in own if record.e[step] <= 0.95]
        best = min(record.spatial_loss[s] for s in within) if within else None
        assert record.spatial_loss[record.kept_step] == best or not within
    assert {(False, True), (True, False)} <= changes


def test_line_3_starts_once_and_the_weights_roll(scene, monkeypatch):
    seen, measure = [], Learner.measure

    def watched(self, *arguments):
        seen.append(self.weights())
        return measure(self, *arguments)

    monkeypatch.setattr(Learner, "measure", watched)
    tuner = tuner_of(scene, **SHORT_PAPER)
    bands = tuner.run()
    record, kept = next(bands)
    assert same(kept, seen[record.kept_step])  # line 23 predicts with the kept iterate
    last, count = tuner._learner.weights(), len(seen)
    assert next(bands)[0].first_band_steps == 0
    assert same(seen[count], last)
    assert not same(seen[0], last)


def test_the_warm_up_trial_leaves_no_trace(scene):
    tuner = tuner_of(scene, **SHORT_PAPER)
    before = tuner.state()
    assert tuner._trial_growth(whole_batch(scene, "paper"), 2) != 0
    assert same(before, tuner.state())


def test_beta_warms_up_when_the_spatial_loss_first_comes_on(scene, monkeypatch):
    tried = []
    monkeypatch.setattr(Tuner, "_trial_growth", lambda _, batch, beta: tried.append(beta) or 1.0)
    record, _ = next(tuner_of(scene, **QUICK, beta=2, beta_halvings=3).run())
    assert (tried, record.beta) == ([2, 1, 0.5], 0.25)


def test_the_seed_decides_the_weights_and_torchs_generator_is_left_alone(scene):
    state = torch.get_rng_state()
    a, b, c = (rhopnn.tune(scene, bands=[1], seed=s, config=QUICK).weights(0) for s in (1, 1, 2))
    assert same(a, b)
    assert not same(a, c)
    assert torch.equal(state, torch.get_rng_state())


def test_nan_rolls_the_band_back_and_warns(scene, monkeypatch):
    tuner = tuner_of(scene, **QUICK)
    bands = tuner.run()
    next(bands)
    descend = Learner.descend
    with monkeypatch.context() as patch:
        patch.setattr(
            Learner,
            "descend",
            lambda s, x, *_: descend(s, x._replace(objective=x.objective * np.nan)),
        )
        with pytest.warns(rhopnn.RhopnnWarning, match="band 2: tuning gave NaN"):
            record, second = next(bands)
    assert record.rolled_back
    assert same(second, shipped_weights(6))
    assert all(np.isfinite(value).all() for value in tuner.state().values())
    assert next(bands)[0].tuned


def test_tuning_on_the_reduced_pair_improves_on_the_shipped_weights():
    pair = simulation.pair((40, 40), 3, 4)
    tuned, untuned = (
        rmse(rhopnn.sharpen(pair.hs, pair.pan, components=2, no_tune=off), pair.truth)
        for off in (False, True)
    )
    assert tuned < untuned


@pytest.mark.parametrize(("ratio", "offset"), [(2, 1), (2, 0.5), (3, 1), (6, 2.2)])
def test_the_reduced_pair_has_the_geometry_that_it_states(ratio, offset):
    pair = simulation.pair((40, 44), np.array([480.0, 680]), ratio, offset=(offset, offset))
    hs = pair.hs.mean(axis=0)  # which is what the PAN shows
    reduced = reduce_once_more(open_scene(hs, pair.pan, phase=offset), [])
    pan, low = reduced.scene.guide.read([0])[0][0], reduced.scene.read_band(0)[0]
    for seen, wanted in ((reduced.scene.sampling.down(pan), low), (reduced.down(pan), hs)):
        assert rmse(seen[3:-3, 3:-3], wanted[3:-3, 3:-3]) < 0.06 * wanted.std()


@pytest.mark.parametrize("options", [{"precision": "bf16"}, {"spatial_loss": "abs"}])
def test_other_paths_tune_like_the_default(scene, pair, options):
    plain = {"bands": [3], "config": QUICK, "precision": "fp32"}
    usual, other = (rhopnn.sharpen(scene, **plain | changes) for changes in ({}, options))
    assert not np.array_equal(usual, other)
    assert rmse(other, pair.truth[2]) == pytest.approx(rmse(usual, pair.truth[2]), rel=0.01)


@pytest.mark.parametrize("kind", ["bundle", "band_bundle"])
def test_a_warm_start_begins_each_image_at_the_bundles_weights(scene, kind, request):
    bundle = request.getfixturevalue(kind)
    again = rhopnn.tune(scene, init=bundle, config={"base_steps": 0})
    assert [record.first_band_steps for record in again.bands] == [0, 0, 0]
    assert all(same(again.image_weights(i), read_bundle(bundle).image_weights(i)) for i in range(3))


def test_a_large_scene_is_tuned_on_a_bounded_valid_sample():
    pair = simulation.pair((330, 420), 1, 2)
    pan = np.ma.MaskedArray(pair.pan, ~simulation.swath(pair.pan.shape))
    regions = representative_regions(open_scene(pair.hs, pan))
    assert [region.guide.shape for region in regions] == [(200, 200)] * 4
    assert min(region.guide.read([0])[1].mean() for region in regions) > 0.8


def test_tuning_that_gains_nothing_stops_early_unless_its_steps_are_given():
    pair = simulation.pair((20, 20), 2)

    def steps(**config):
        tuned = rhopnn.tune(pair.hs, pair.pan, components=1, config={"learning_rate": 0} | config)
        return tuned.components[0].steps

    assert (steps(), steps(spatial_steps=12, base_steps=12)) == (10, 12)


def test_the_paper_preset_gives_a_weak_band_the_inputs_of_a_strong_one(pair):
    def inputs(hs, **values):
        opened, settings = open_scene(hs, pair.pan), make_settings({"preset": "paper", **values})
        patches, _ = next(Regions(opened, resolve("rho-pnn", settings).scaled_for(opened)).bands(0))
        return patches.draw(np.random.default_rng(0), 1, 999, 0).inputs[0].numpy()

    strong, weak = pair.hs[:1].astype("f4"), pair.hs[:1] / np.float32(50) + 4000
    np.testing.assert_allclose(inputs(weak), inputs(strong), atol=1e-5)
    band, pan = inputs(weak)[:, 8:-8, 8:-8]
    assert (band.mean(), band.std()) == pytest.approx((pan.mean(), pan.std()), rel=0.05)
    assert inputs(weak, band_scale="fixed")[0].mean() == pytest.approx(weak.mean() / 65536, 1e-3)


@pytest.mark.parametrize(("scale", "rule"), [("own", "band-scale"), ("fixed", "full-scale")])
def test_a_paper_bundle_keeps_its_scale(scene, scale, rule):
    rhopnn.tune(scene, output="b", bands=[1], config=SHORT_PAPER | {"band_scale": scale})
    assert rhopnn.info("b")["scaling"]["rule"] == rule
    other = {"band_scale": "own" if scale == "fixed" else "fixed"}
    with pytest.raises(rhopnn.InputError, match=f"was tuned with band_scale = {scale}"):
        rhopnn.apply("b", scene, config=other)


def test_a_step_of_the_paper_preset_reads_the_device_once_and_uploads_nothing(scene, monkeypatch):
    """On a GPU, each of these calls would wait for it."""

    class Waits(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), keywords=None):
            waits.extend({function.__name__} & {"item", "tolist", "cpu", "__float__", "__bool__"})
            return function(*arguments, **keywords or {})

    def upload(batch, device):
        waits.extend(["upload"] * (id(batch) not in on_the_device))
        on_the_device[id(batch)] = batch
        return batch

    monkeypatch.setattr(Batch, "to", upload)
    counts = []
    for steps in (3, 8):
        waits, on_the_device = [], {}
        tuner = tuner_of(scene, **SHORT_PAPER | {"base_steps": steps, "first_band_epochs": 0})
        with Waits():
            assert next(tuner.run())[0].steps == steps
        counts.append(len(waits))
    assert counts[1] - counts[0] == 5


def test_a_batch_goes_to_another_device_in_one_piece(scene):
    batch = whole_batch(scene)
    moved = batch.to(torch.device("meta"))
    assert [(part.shape, part.is_meta) for part in moved] == [(part.shape, True) for part in batch]
    assert len({id(part._base) for part in moved}) == 1
