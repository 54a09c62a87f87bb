"""A stream's native path, in every build, against its traced graph with no native code at all."""

from functools import cache

import numpy as np
import pytest

import simulation
from rhopnn.runs.job import Job
from rhopnn.runs.request import Request
from rhopnn.runs.run import run
from rhopnn_export.stream import for_columns, stream_file, with_graphs
from rhopnn_runtime import Session, native

pytestmark = pytest.mark.filterwarnings("ignore::rhopnn.RhopnnWarning")
CASES = {  # the ratio, columns, bands, the guide's bands, the output's type, and the nodata
    "odd width": (6, 67, 14, 1, "uint16", None),
    "fraction": (2.5, 22, 5, 1, "float32", None),
    "narrow": (3, 1, 3, 1, "int16", -9999),
    "colours": (4, 19, 6, 3, "uint16", 1500),
    "bytes": (2, 33, 2, 1, "uint8", 0),
}


def streamed(file, strip, backend, dtype):
    with Session(file, backend=backend, dtype=dtype) as session:
        stream = session.stream([strip])
        parts, errors = zip(*((part, stream.errors) for part in stream), strict=True)
    return np.ma.concatenate(parts, axis=1), np.array(errors)


@cache
def case(name):
    """The sensor has moved, its exposure has changed, and both images have gaps."""
    ratio, columns, bands, colours, dtype, nodata = CASES[name]
    tuned = simulation.pair((20, 22), bands, ratio)
    pair = simulation.pair((14, columns), bands, ratio, offset=(ratio * 0.7, ratio * 0.1), seed=1)
    guides = [x.pan[None] if colours == 1 else x.truth[::2] for x in (tuned, pair)]
    request = Request({"no_tune": True, "src_nodata": nodata})
    bundle = run(Job(request, tuned.hs, guides[0], sharpen=False)).bundle
    cube, guide = pair.hs * np.float32(0.06 if dtype == "uint8" else 0.5), guides[1].astype("f4")
    cube[:, 3, : columns // 3], cube[1, 9, -1], cube[0, 12, 0], guide[0, 20, -1] = (
        np.nan,
        np.inf,
        -40,
        np.nan,
    )
    file = for_columns(stream_file(bundle, range(bands), 8, networks=1), columns)
    file = with_graphs(file, file.design)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(native, "is_built", lambda: False)
        return file, (cube, guide), streamed(file, (cube, guide), "onnxruntime", dtype)


@pytest.mark.parametrize("name", CASES)
def test_the_native_path_gives_the_pixels_of_the_graph(build, name):
    (file, strip, (expected, errors)), dtype = case(name), CASES[name][4]
    found, found_errors = streamed(file, strip, "fft", dtype)
    assert (np.ma.getmaskarray(found) == np.ma.getmaskarray(expected)).all()
    tolerance = 0.2 if dtype == "float32" else 2 if name == "colours" else 1  # across its nodata
    np.testing.assert_allclose(found.data.astype(float), expected.data, atol=tolerance)
    np.testing.assert_allclose(found_errors, errors, atol=2e-3)
    assert CASES[name][5] is None or (found.compressed() != CASES[name][5]).all()


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "i4", "u8", "i8", "f2", "f8"])
def test_every_stored_type_is_taken_at_any_strides(build, dtype):
    file, (cube, guide), _ = case("bytes")
    cube = np.nan_to_num(cube, posinf=0).clip(0, 127).round()
    expected = streamed(file, (cube, guide), "fft", "float32")[0]
    stored = np.asfortranarray(cube[:, ::-1], dtype)[:, ::-1]
    assert (streamed(file, (stored, guide), "fft", "float32")[0] == expected).all()
