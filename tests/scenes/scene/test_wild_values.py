"""One wild value harms one place, and real bright points stay."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

import rhopnn
import simulation
from rhopnn_scenes.opening.pair import open_scene

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
PAIR = simulation.pair((30, 32), 9, 3)
CUBE, PAN = (PAIR.hs / 1e4).astype("f4"), (PAIR.pan / 1e4).astype("f4")
QUICK = {"no_tune": True, "register": "off", "mtf_gain": 0.3}


def gaps(raster):
    return ~raster.read(range(raster.count))[1]


@pytest.fixture(scope="module")
def clean():
    return rhopnn.sharpen(CUBE, PAN, **QUICK)


@pytest.mark.parametrize("value", [-9999, -50, 50, 65535, 1e25])
@pytest.mark.parametrize("where", ["all bands", "one band", "the guide"])
def test_the_rest_of_the_scene_is_as_without_it(clean, where, value):
    cube, pan = CUBE.copy(), PAN.copy()
    {"all bands": cube[:, 10, 12:13], "one band": cube[5, 10, 12:13], "the guide": pan[31, 37:38]}[
        where
    ][...] = value
    with pytest.warns(rhopnn.RhopnnWarning, match="far (below|above) all else, in band"):
        sharp = rhopnn.sharpen(cube, pan, **QUICK)
    assert sharp.mask.sum() == {"all bands": 81, "one band": 9, "the guide": 9}[where]
    assert abs(sharp - clean).mean() < 0.02 * clean.std()


def test_so_it_is_for_patches_lines_and_neighbours_in_any_window():
    cube = np.tile(CUBE, (1, 4, 4))
    cube[1, 4:7, 4:7], cube[2, 10:40, 9], cube[3, 20, 20:22] = 99, 99, (1e9, 1e20)
    cube[4, 50:80, 50:80] = -999
    found = open_scene(cube, np.tile(PAN, (4, 4))).hs
    window = np.s_[5:60, 6:70]
    assert np.array_equal(~found.read([4, 1], window)[1], (abs(cube) > 9)[([4, 1], *window)])
    assert np.array_equal(gaps(found), abs(cube) > 9)


def test_a_code_counts_even_among_counts_of_its_own_size():
    counts = (PAIR.hs * (20_000 / PAIR.hs.max())).astype("i2")
    counts[4, 10, 12] = -9999
    assert np.array_equal(gaps(open_scene(counts, PAN).hs), counts < 0)


@pytest.mark.parametrize("saturation", [np.inf, 3])
@pytest.mark.parametrize("place", [(31, 37), (30, 36), (32, 37)])
def test_a_fire_that_the_sensor_has_blurred_is_data(place, saturation):
    fire = np.zeros(PAN.shape)
    fire[place] = 3000
    cube = CUBE + ndimage.gaussian_filter(fire, 1.48)[1::3, 1::3]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for repeats in (1, 2, 3):
            seen, pan = (
                np.kron(x, np.ones((repeats,) * 2)) for x in (cube.clip(max=saturation), PAN)
            )
            assert not gaps(open_scene(seen, pan).hs).any()


def test_the_user_and_the_paper_preset_may_keep_it():
    cube = CUBE.copy()
    cube[:, 10, 12] = 50
    assert not gaps(open_scene(cube, PAN, src_nodata="none").hs).any()
    assert gaps(open_scene(cube, PAN, src_nodata=-1).hs).sum() == 9
    with pytest.warns(rhopnn.RhopnnWarning, match="the paper preset keeps it"):
        assert not gaps(open_scene(cube, PAN, keeps_wild_values=True).hs).any()
