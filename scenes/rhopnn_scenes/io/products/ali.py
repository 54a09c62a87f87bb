"""EO-1 ALI L1T and L1Gst, as in USGS's EO-1 User Guide (version 2.3). Its band 1 is the PAN."""

from rhopnn_scenes.image.raster import Band, Product
from rhopnn_scenes.io.products.parts.band_files import RADIANCE, BandFiles, scene_of
from rhopnn_scenes.io.products.parts.entry import Entry

NAME = "EO-1 ALI"
_SCENE = r"EO1A\w{18}"
_EDGES = (
    (480, 690), (433, 453), (450, 515), (525, 605), (630, 690),
    (775, 805), (845, 890), (1200, 1300), (1550, 1750), (2080, 2350),
)  # fmt: skip


def recognise(entry: Entry) -> str | None:
    return scene_of(entry, _SCENE)


def read(entry: Entry) -> Product:
    files, bands = BandFiles(entry, _SCENE), {}
    for n, (low, high) in enumerate(_EDGES, 1):
        scale, offset = (
            files.stated(f"BAND{n}_SCALING_FACTOR", 1),
            files.stated(f"BAND{n}_OFFSET", 0),
        )
        bands[n] = Band(
            (low + high) / 2, high - low, scale, offset, f"B{n:02}", RADIANCE * (scale != 1)
        )
    pan, cube = files.image({1: bands.pop(1)}, fill=0), files.image(bands, fill=0)
    return Product(cube, pan) if cube else Product(files.required(pan))
