"""Measures the halo around the flat panels of DLR's HySU pair, which lie on even grass.

    python benchmarks/halo.py CUBE PHOTO

The halo is how uneven the grass is within two HS pixels of a panel, over the same for the baseline.
"""

import sys
import warnings

import numpy as np
import rasterio
from scipy import ndimage

import rhopnn
from processes import print_target

PANELS = np.s_[:, 196:335, 200:325]  # in the photo

if __name__ == "__main__":
    warnings.simplefilter("ignore", rhopnn.RhopnnWarning)
    cube, photo = sys.argv[1:]
    with rasterio.open(photo) as file:
        colours = file.read((1, 2, 3))[PANELS].astype(float)
    unlike_grass = np.sqrt(np.square(colours.T - np.median(colours, (1, 2))).sum(axis=-1)).T > 20
    panels = ndimage.binary_fill_holes(ndimage.median_filter(unlike_grass, 5))
    distance = ndimage.distance_transform_edt(~panels)
    beside, unevenness = (distance > 3) & (distance < 11), []
    for options in ({}, {"method": "glp-fs"}):
        grass = rhopnn.sharpen(cube, photo, dtype="float32", **options)[PANELS][:, beside]
        unevenness.append(np.mean(grass.std(axis=1) / grass.mean(axis=1)))
    print_target("halo × the baseline's", unevenness[0] / unevenness[1], 1.2)
