"""What GDAL does not tell of a TIFF file: its private tags, and whether all of it is there."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rasterio.errors import RasterioError

from rhopnn_runtime.errors import reading, warn
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.gdal_access import gdal, open_dataset, strictly
from rhopnn_scenes.io.readers.dimap import as_described, is_snaps, listed_bands, says
from rhopnn_scenes.io.readers.photos import upright

_ORIENTATION, _SNAP = 274, 65000


def with_private_tags(raster: Raster, path: Path) -> Raster:
    tags = _tags(path)
    text = tags.get(_SNAP)
    if isinstance(text, str) and "<Dimap_Document" in text:
        raster = _as_snap_says(raster, text)
    return upright(raster, tags.get(_ORIENTATION))


def _tags(path: Path) -> dict[int, Any]:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2  # slow to import

    with suppress(Exception), warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")  # GDAL has judged the file already
        header = file.read(8)
        # Pillow knows a BigTIFF only by its little-endian mark, but takes the byte order apart.
        marked = b"II+\0" + header[4:] + file.read(8) if 43 in header[2:4] else header
        directory = ImageFileDirectory_v2(marked, prefix=header[:2])
        file.seek(directory.next)
        directory.load(file)
        return {tag: directory[tag] for tag in (_ORIENTATION, _SNAP) if tag in directory}
    return {}


def _as_snap_says(raster: Raster, text: str) -> Raster:
    with reading(raster.name, "SNAP's metadata"):
        root = ElementTree.fromstring(text.strip().rstrip("\0").encode("latin-1", "replace"))
    if not is_snaps(root):
        return raster
    listed = listed_bands(root)
    for infos in (listed, [info for info in listed if not says(info, "VIRTUAL_BAND")]):
        if len(infos) == raster.count:
            return as_described(raster, infos)
    warn(f"{raster.name}: SNAP's list of {len(listed)} bands does not fit it, so is not used")
    return raster


def is_whole(path: Path) -> bool:
    """False for a missing file, and for a TIFF that was cut short. Its last band ends it."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return path.exists()
    try:
        with gdal(), strictly(), open_dataset(path) as file:
            ends = (
                sum(
                    int(file.get_tag_item(f"BLOCK_{item}_{x}_{y}", "TIFF", file.count) or 0)
                    for item in ("OFFSET", "SIZE")
                )
                for (y, x), _ in file.block_windows(file.count)
            )
            return max(ends) <= path.stat().st_size
    except (OSError, RasterioError):
        return False
