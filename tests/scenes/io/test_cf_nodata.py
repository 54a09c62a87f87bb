"""All the ways in which the CF conventions mark a value as missing."""

import h5py
import numpy as np
import pytest

from rhopnn_scenes.io.inputs import open_raster


@pytest.mark.parametrize(
    ("attributes", "missing"),
    [
        ({"_FillValue": np.int16(-5), "missing_value": np.int16([7, 900])}, {-5, 7, 900}),
        ({"valid_range": np.int16([0, 100])}, {-5, 900}),
        ({"valid_min": np.int16(0)}, {-5}),
        ({"valid_max": np.int16(100), "_FillValue": np.int16(7)}, {7, 900}),
        ({"valid_range": np.float32([0, 1])}, set()),  # of the unpacked values
    ],
)
def test_each_attribute_counts(attributes, missing):
    cube = np.resize(np.int16([-5, 0, 7, 100, 900]), (3, 12, 14))
    with h5py.File("cube.nc", "w") as file:
        file.create_dataset("reflectance", data=cube).attrs.update(attributes)
    values, valid = open_raster("cube.nc", "HS").read(range(3))
    assert (set(values[~valid]), set(values[valid]) & missing) == (missing, set())
