"""Cubes as researchers pass them around: read, or refused for the true cause."""

import json

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy import io

import rhopnn
from rhopnn_scenes.opening.pair import open_scene
from samples import in_a_process, read, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
CUBE = np.random.default_rng(0).integers(100, 200, (6, 12, 14)).astype("u2")
PAN = np.random.default_rng(1).integers(100, 200, (36, 42)).astype("u2")
NM = [480.0, 560, 660, 830, 1250, 1650]


def pixels(raster):
    return raster.read(range(raster.count))[0]


def cube_of(source):
    return pixels(open_scene(source, PAN).hs)


def save_mat(version, variables):
    if version == 5:
        return io.savemat("x.mat", variables)

    def store(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value).T

    with h5py.File("x.mat", "w", userblock_size=512) as file:
        return store(file, variables)


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("turned", [False, True])
def test_a_table_of_spectra_is_unfolded_down_the_columns(version, turned):
    table = CUBE.transpose(0, 2, 1).reshape(6, -1)
    save_mat(version, {"Y": table.T if turned else table, "nRow": 12, "nCol": 14})
    assert np.array_equal(cube_of("x.mat"), CUBE)
    save_mat(version, {"Y": table})
    with pytest.raises(rhopnn.InputError, match="table of bands and pixels, reshape"):
        cube_of("x.mat")


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_cube_may_lie_in_a_struct(version):
    fields = {"Data": np.dstack(CUBE), "RGB": np.dstack(CUBE[:3]), "info": {"wavelength": NM}}
    save_mat(version, {"hsi": fields})
    assert np.array_equal(cube_of("x.mat"), CUBE)
    assert [band["wavelength"] for band in rhopnn.info("x.mat:hsi.Data")["bands"]] == NM
    save_mat(version, {"hsi": fields, "labels": PAN[:12, :14], "other": np.dstack(CUBE[:2])})
    assert np.array_equal(cube_of("x.mat"), CUBE[:2])
    assert np.array_equal(cube_of("x.mat:hsi.Data"), CUBE)


def test_a_matlab_stack_is_named_with_its_shape():
    io.savemat("x.mat", {"patches": np.zeros((12, 14, 6, 3))})
    with pytest.raises(rhopnn.InputError, match=r"rows, columns, bands.*patches \(12, 14, 6, 3\)"):
        cube_of("x.mat")


def test_a_page_for_each_row_is_read_as_a_cube_and_as_a_guide():
    def save(name, cube):
        first, *others = (Image.fromarray(row.copy()) for row in np.dstack(cube))
        shape = json.dumps({"shape": np.dstack(cube).shape})
        first.save(name, save_all=True, append_images=others, description=shape)
        return name

    guide = np.array([PAN, PAN[::-1]])
    with pytest.warns(rhopnn.RhopnnWarning, match="a page or a band for each row"):
        scene = open_scene(save("hs.tif", CUBE), save("guide.tif", guide))
    assert np.array_equal(pixels(scene.hs), CUBE)
    assert np.array_equal(pixels(scene.guide), guide)


def test_a_variable_for_each_band_is_one_cube_beside_any_angles():
    with h5py.File("x.nc", "w") as file:
        for nm, band in zip(NM, CUBE, strict=True):
            file.create_dataset(f"products/rhot_{nm:.0f}", data=band).attrs["wavelength"] = nm
        file["navigation/sensor_zenith"] = file["navigation/solar_azimuth"] = CUBE[0]
    assert np.array_equal(cube_of("x.nc"), CUBE)
    with h5py.File("x.nc", "a") as file:
        file["products/Lt_480"], file["products/Lt_560"] = CUBE[4:]
    with pytest.raises(rhopnn.InputError, match=r"each band of Lt and of rhot; .* x.nc:Lt"):
        cube_of("x.nc")
    assert np.array_equal(cube_of("x.nc:products/Lt"), CUBE[4:])


def test_one_sample_of_pancollection_is_a_whole_scene(cli):
    truth = CUBE.repeat(3, 1).repeat(3, 2)
    with h5py.File("x.h5", "w") as file:
        for key, image in {"ms": CUBE, "pan": PAN[None], "gt": truth, "lms": truth}.items():
            file[key] = [image + 1000.0 * n for n in range(4)]
    for name in ("x.h5", "x.h5#5", "x.h5#0"):
        cli("info", name).refused("holds 4 samples or dates; pick one from 1 to 4, as in x.h5#1")
    cli("info", "x.h5:ms").refused("as in x.h5:ms#1")
    scene = open_scene("x.h5#3")
    for found, wanted in ((scene.hs, CUBE), (scene.guide, PAN[None]), (scene.truth, truth)):
        assert np.array_equal(pixels(found), wanted + 2000)
    in_a_process("sharpen", "x.h5:ms#2", "--pan", "x.h5:pan#2", "-o", "o.tif", "--method", "exp")
    assert read("o.tif").mean() == pytest.approx(CUBE.mean() + 1000, abs=2)


def test_one_date_or_one_array_of_a_stack_can_be_picked(cli):
    with h5py.File("x.nc", "w") as file:
        for name, band in zip(("B02", "B03"), CUBE, strict=False):
            file[name] = [band, band + 1]
            file[name].dims[0].label = "time"
    cli("info", "x.nc").refused("holds 2 samples or dates")
    assert np.array_equal(cube_of("x.nc#2"), CUBE[:2] + 1)
    np.save("x.npy", [np.dstack(CUBE), np.dstack(CUBE + 1)])
    cli("info", "x.npy").refused("as in x.npy#1")
    assert np.array_equal(cube_of("x.npy#2"), CUBE + 1)
    cli("info", f"{write_tif('x.tif', CUBE)}#1").refused("picks a sample only from")
    assert rhopnn.info(write_tif("x.tif#1", CUBE[:2]))["count"] == 2


def test_a_stack_of_pans_needs_no_axis_for_its_band():
    with h5py.File("x.h5", "w") as file:
        file["ms"], file["pan"] = [CUBE, CUBE + 1], [PAN, PAN + 1]
    for inputs in (["x.h5#2"], ["x.h5:ms#2", "x.h5:pan#2"]):
        assert np.array_equal(pixels(open_scene(*inputs).guide), PAN[None] + 1)


def test_numpys_other_files_are_refused_for_what_they_are(cli):
    np.savez("x.npz", CUBE)
    np.save("x.npy", {"cube": CUBE})
    cli("info", "x.npz").refused("save the one array with numpy.save")
    cli("info", "x.npy").refused("holds Python objects")
