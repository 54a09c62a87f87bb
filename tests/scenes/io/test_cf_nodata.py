"""All the ways in which the CF conventions mark a value as missing."""

import h5py
import numpy as np
import pytest
import xarray

from rhopnn_scenes.io.inputs import open_raster


@pytest.mark.parametrize(
    ("attributes", "missing"),
    [
        ({"_FillValue": np.int16(-5), "missing_value": np.int16([7, 900])}, {-5, 7, 900}),
        ({"valid_range": np.int16([0, 100])}, {-5, 900}),
        ({"valid_min": np.int16(0)}, {-5}),
        ({"valid_max": np.int16(100), "_FillValue": np.int16(7)}, {7, 900}),
        ({"valid_range": np.float32([0, 1])}, set()),  # of the unpacked values
        ({"valid_range": [0.0, 100.0]}, {-5, 900}),  # as Python writes it
        ({"valid_range": "N/A", "valid_min": np.int16(0)}, {-5}),
    ],
)
def test_each_attribute_counts(attributes, missing):
    cube = np.resize(np.int16([-5, 0, 7, 100, 900]), (3, 12, 14))
    with h5py.File("cube.nc", "w") as file:
        file.create_dataset("reflectance", data=cube).attrs.update(attributes)
    values, valid = open_raster("cube.nc", "HS").read(range(3))
    assert (set(values[~valid]), set(values[valid]) & missing) == (missing, set())


def test_a_range_of_packed_values_holds_after_xarray_has_unpacked_them():
    cube = np.resize(np.int16([-5, 0, 7, 100, 900]), (3, 12, 14))
    packing = {"scale_factor": np.float32(1e-3), "add_offset": -0.1, "valid_range": [0, 100]}
    packed = xarray.Dataset({"reflectance": (("band", "y", "x"), cube, packing)})
    valid = open_raster(xarray.decode_cf(packed).reflectance, "HS").read(range(3))[1]
    assert np.array_equal(valid, (cube >= 0) & (cube <= 100))
