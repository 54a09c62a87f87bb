"""Orders as they are delivered, with all that systems add to them."""

import gzip
import io
import shutil
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

import rhopnn
from products import write_enmap
from rhopnn_scenes.io.inputs import open_product
from rhopnn_scenes.opening.pair import open_scene
from samples import grid, write_tif

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")


def zipped(name, members):
    with zipfile.ZipFile(name, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, data.read_bytes() if isinstance(data, Path) else data)
    return Path(name)


@pytest.fixture
def inner(pair):
    return zipped("scene.zip", {file.name: file for file in write_enmap(pair).iterdir()})


def test_two_products_under_the_same_names_are_refused(cli, inner):
    cli("info", zipped("o.zip", {"may/s.zip": inner, "june/s.zip": inner})).refused("2 products")


def test_hidden_files_are_ignored_wherever_they_lie(inner, pair):
    hidden = {"__MACOSX/a/._s.zip": b"junk", "a/._s.zip": b"junk", ".Trash/s.zip": inner}
    cube = open_product(zipped("order.zip", hidden | {"a/s.zip": inner})).hs
    assert np.array_equal(cube.read([1])[0][0, 1:], pair.hs[1, 1:])


def test_an_unpacked_order_still_holds_its_archive(inner):
    Path("order/L2A").mkdir(parents=True)
    shutil.copy(inner, "order/L2A/SCENE.ZIP")
    product = open_product("order")
    assert (product.name, product.hs.files) == ("EnMAP", (Path("order/L2A/SCENE.ZIP"),))


@pytest.mark.parametrize(
    ("name", "size", "cause"),
    [("a.tif", 200 << 30, "20 GiB"), ("METADATA.XML", 1 << 30, "256 MiB")],
)
def test_a_huge_member_is_refused_from_its_header_alone(cli, name, size, cause):
    member = tarfile.TarInfo(name)
    member.size = size
    Path("order.tar.gz").write_bytes(gzip.compress(member.tobuf(tarfile.GNU_FORMAT) + bytes(9999)))
    cli("info", "order.tar.gz").refused(cause)


def test_a_member_cannot_leave_the_scratch_folder(pair, tmp_path):
    data = write_tif("image.tif", pair.hs, grid(30)).read_bytes()
    with tarfile.open("one.tar", "w") as archive:
        member = tarfile.TarInfo(f"{tmp_path}/../{tmp_path.name}/escaped.tif")
        member.size = len(data)
        archive.addfile(member, io.BytesIO(data))
    assert np.array_equal(open_product("one.tar").hs.read([0, 1, 2])[0], pair.hs)
    assert not Path("escaped.tif").exists()


def test_a_planet_order_is_one_guide_with_its_clouds_masked(pair):
    members, flags = {}, np.zeros((8, *pair.pan.shape), "u1")
    flags[5, :6, :6], flags[3, 12:18, :6], flags[6] = 1, 1, 90  # a cloud, and light haze
    flags[0] = 1 - flags[5] - flags[3]
    for scene, part in (("100000_00", np.s_[..., :30]), ("100002_31", np.s_[..., 24:])):
        stem, image = f"20240601_{scene}_2400_3B_", np.zeros_like(pair.truth)
        image[part] = pair.truth[part]
        for kind, pixels in (("AnalyticMS_SR", image), ("Visual", image // 2), ("udm2", flags)):
            file = write_tif(f"{stem}{kind}_clip.tif", pixels, grid(5), nodata=0)
            members[f"PSScene/{file}"] = file
    scene = open_scene(write_tif("hs.tif", pair.hs, grid(30)), zipped("order.zip", members))
    assert np.array_equal(scene.guide.read([0, 1, 2])[0], pair.truth)
    assert np.array_equal(scene.guide_mask.read([0])[0][0], flags[5])


def test_a_sound_file_of_an_unknown_kind_is_not_called_damaged():
    Path("notes.xyz9").write_text("some other program's file")
    with pytest.raises(rhopnn.InputError, match="in a form that rhopnn reads") as refusal:
        rhopnn.info("notes.xyz9")
    assert "damaged" not in str(refusal.value)
