"""Bad input gets one clear line and exit 2, before tuning, with nothing written."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import io

import rhopnn
from samples import files_here, grid, write_tif, write_tifs


@pytest.fixture
def refuses(cli, no_tuning, pair, scene):
    write_tifs(pair)
    shutil.copy(scene, "scene.mat")

    def check(command, cause):
        before = {name: Path(name).stat().st_mtime_ns for name in files_here()}
        cli(*command.split()).refused(cause)
        assert {name: Path(name).stat().st_mtime_ns for name in files_here()} == before

    return check


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.mat", "absent.mat: no such file"),
        ("hs.tif --pan absent.tif", "absent.tif: no such file"),
        (".", "is a folder"),
        ("hs.tif", "give one with --pan"),
        ("pan.tif --pan hs.tif", "swapped"),
        ("hs.tif pan.tif", "goes after its own --pan"),
        ("pan.tif --pan pan.tif", "ratio must be from"),
        ("scene.mat --bands 4", "has bands 1 to 3, not 4"),
        ("scene.mat --bands 0-2", "not 0"),
        ("scene.mat --bands 1-99999999999999", "has bands 1 to 3"),
        ("scene.mat --bands 3-1", "write it like"),
        ("scene.mat --wavelengths 0.4-1", "spans 480 to 880 nm"),
        ("scene.mat --gamma 0", "gamma must be a number from"),
        ("scene.mat --gamma nan", "gamma must be a number from"),
        ("scene.mat --gamma much", "--gamma"),
        ("scene.mat --mtf-gain high", "--mtf-gain"),
        ("scene.mat --preset slow", "'fast' or 'paper'"),
        ("scene.mat --components 0", "components must be 'auto' or 'all' or a whole number"),
        ("scene.mat --components some", "components must be"),
        ("scene.mat --components 3 --preset paper", "works band by band"),
        ("scene.mat --no-tune --preset paper", "cannot go with"),
        ("scene.mat --dtype complex64", "dtype must be one of"),
        ("scene.mat --device gpu", "device must be"),
        ("scene.mat --device cuda:9", "cuda:9"),
        ("scene.mat --backend fft --precision fp16", "no back end fits"),
        ("scene.mat --config absent.toml", "cannot read the config file"),
        ("scene.mat --co compress", "NAME=VALUE"),
        ("scene.mat --co blockxsize=100", "--co: GDAL refuses"),
        ("scene.mat --co compress=zipp", "no COMPRESS=ZIPP"),
        ("scene.mat --co nbits=9", "loses data"),
        ("scene.mat --method exp --save-bundle b", "no weights"),
        ("scene.mat --method exp --backend tensorrt", "has no back end"),
        ("scene.mat --report out.tif", "two different outputs"),
        ("scene.mat --save-bundle hs.tif", "already exists"),
        ("hs.tif --pan pan.tif --bounds 0 0 10 10", "lies outside"),
        ("hs.tif --pan pan.tif --bounds 1,2,3", "four numbers"),
    ],
)
def test_bad_arguments(refuses, arguments, cause):
    refuses(f"sharpen {arguments} -o out.tif", cause)


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("hs.tif", "already exists; use --overwrite"),
        ("scene.mat --overwrite", "is also an input"),
        ("link.mat --overwrite", "is also an input"),
        ("hard.mat --overwrite", "is also an input"),
        ("absent/out.tif", "does not exist"),
        ("out.png", "unknown output format"),
        ("out.hdr --dtype int8", "out.hdr: ENVI has no int8"),
        ("out.mat --co compress=lzw", "GeoTIFF outputs only"),
        ("x" * 250 + ".tif", "longer than"),
    ],
)
def test_bad_outputs(refuses, output, cause):
    Path("link.mat").symlink_to("scene.mat")
    os.link("scene.mat", "hard.mat")
    refuses(f"sharpen scene.mat -o {output}", cause)


@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.97])
@pytest.mark.parametrize("name", ["scene.mat", "hs.tif", "pan.tif"])
def test_truncated_files(refuses, pair, name, kept):
    write_tif("hs.tif", pair.hs, grid(30))  # without tags, so that the pixels come last
    os.truncate(name, int(Path(name).stat().st_size * kept))
    refuses(
        f"sharpen {'scene.mat' if name == 'scene.mat' else 'hs.tif --pan pan.tif'} -o o.tif", name
    )


def test_sizes_that_do_not_fit(refuses, pair):
    io.savemat("odd.mat", {"I_MS_LR": np.dstack(pair.hs), "I_PAN": pair.pan[:-20]})
    refuses("tune odd.mat -o b", "sizes do not fit")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transform": grid(5, right=9000)}, "do not overlap"),
        ({"crs": "EPSG:32632"}, "do not overlap"),
        ({"cube": np.zeros((84, 108), "u2"), "nodata": 0}, "no valid pixels"),
        ({"cube": np.ones((84, 108), "c8")}, "not integers or floats"),
    ],
)
def test_a_pan_that_does_not_go_with_the_cube(refuses, pair, changes, cause):
    write_tif("pan.tif", **{"cube": pair.pan, "transform": grid(5), **changes})
    refuses("sharpen hs.tif --pan pan.tif -o out.tif", cause)


@pytest.mark.parametrize("sizes", [(200_000, 10, 1), (50_000, 50_000, 1), (10, 10, 6000)])
def test_sizes_past_the_limits_are_refused_from_the_header(refuses, sizes):
    Path("big.hdr").write_text(
        "ENVI\nsamples = {}\nlines = {}\nbands = {}\ndata type = 1".format(*sizes)
    )
    Path("big.img").write_bytes(b"0")
    bands = '<VRTRasterBand dataType="Byte"/>' * sizes[2]
    Path("big.vrt").write_text(
        '<VRTDataset rasterXSize="{}" rasterYSize="{}">'.format(*sizes) + bands + "</VRTDataset>"
    )
    for name in ("big.hdr", "big.vrt"):
        refuses(f"sharpen {name} --pan pan.tif -o out.tif", "past the limits")


def test_format_limits_and_free_disk(refuses, monkeypatch):
    np.save("many.npy", np.random.default_rng(0).integers(1, 255, (2000, 14, 18), "u1"))
    np.save("fine.npy", np.random.default_rng(0).integers(1, 255, (14 * 32, 18 * 32), "u1"))
    run = "sharpen many.npy --pan fine.npy --dtype float64 --register off --mtf-gain 0.3 -q"
    refuses(f"{run} -o out.tif --co bigtiff=no", "too large for a classic TIFF")
    usage = shutil.disk_usage(".")._replace(free=50_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    refuses("sharpen scene.mat -o out.tif", "GB free")
    refuses("tune scene.mat -o b", "GB free")


def test_python_callers_get_the_same_errors(pair):
    with pytest.raises(ValueError, match="the HS array"):
        rhopnn.sharpen(pair.hs[None], pair.pan)
    with pytest.raises(rhopnn.InputError, match="swapped"):
        rhopnn.sharpen(pair.pan, pair.hs)
    with pytest.raises(TypeError, match="gama"):
        rhopnn.sharpen(pair.hs, pair.pan, gama=0.5)
