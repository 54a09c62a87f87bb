"""`demo`: sharpens the sample that ships in the package, and draws the result."""

from importlib.resources import files
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from rhopnn.api.sharpen import sharpen
from rhopnn.report.pictures import Comparison, compare, composites
from rhopnn.runs.choices import PathLike
from rhopnn.runs.progress import Progress
from rhopnn.runs.result import Result
from rhopnn_runtime.files.atomic import check_outputs, write_atomically
from rhopnn_scenes.io.inputs import open_raster
from rhopnn_scenes.io.places import make_folder
from rhopnn_scenes.opening.pair import open_scene

SAMPLE = Path(str(files("rhopnn.data") / "indian_pines.mat"))
_CREDIT = "AVIRIS Indian Pines, degraded. Data: Baumgardner, Biehl and Landgrebe, CC BY 3.0."
_ZOOM, _GAP, _CAPTION = 2, 8, 26


def demo(
    output: PathLike = "rhopnn-demo", *, overwrite: bool = False, progress: Progress = None
) -> Result:
    """Sharpens the sample scene that comes with rhopnn, and draws the result.

    Without torch it does not tune, and uses the weights that come with rhopnn.

    Args:
        output: The folder for sample.mat (the input), sharpened.tif and before-after.png.
            Default: "rhopnn-demo".
        overwrite: Whether to replace existing files. Default: False.
        progress: Whether to show progress bars. Default: only on a terminal.

    Returns:
        The Result of sharpening.

    Raises:
        InputError: A file exists already.

    Example:
        rhopnn.demo("first-look")
    """
    folder = Path(output)
    make_folder(folder)
    sample, cube, picture = (
        folder / n for n in ("sample.mat", "sharpened.tif", "before-after.png")
    )
    check_outputs([cube, picture, sample], [SAMPLE], overwrite)
    no_tune = find_spec("torch") is None
    result = sharpen(SAMPLE, output=cube, no_tune=no_tune, overwrite=overwrite, progress=progress)
    scene, fused = open_scene(SAMPLE), open_raster(cube, "output")
    chosen = composites(scene, range(fused.count))
    write_atomically(picture, _sheet([compare(scene, fused, *item) for item in chosen.items()]))
    write_atomically(sample, SAMPLE.read_bytes())
    return result


def _sheet(comparisons: list[Comparison]) -> bytes:
    panels = [
        (f"{comparison.title}, {when}", image)
        for comparison in comparisons
        for when, image in (("before", comparison.before), ("after", comparison.after))
    ]
    width, height = (side * _ZOOM for side in panels[0][1].size)
    sheet = Image.new("RGB", (len(panels) * (width + _GAP) + _GAP, height + 2 * _CAPTION), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (caption, image) in enumerate(panels):
        left = _GAP + index * (width + _GAP)
        draw.text((left, 4), caption, "black", ImageFont.load_default(15))
        sheet.paste(image.resize((width, height), Image.Resampling.NEAREST), (left, _CAPTION))
    draw.text((_GAP, height + _CAPTION + 6), _CREDIT, "dimgray", ImageFont.load_default(12))
    encoded = BytesIO()
    sheet.save(encoded, "PNG", optimize=True)
    return encoded.getvalue()
