"""The flags that commands share. The Python API checks their values."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from rhopnn.runs.choices import ALIGNMENTS, BUNDLE_PRECISIONS, FORMATS, METHODS
from rhopnn_runtime.options import BACKENDS, DTYPES, PRECISIONS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.I)


def group(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def one_of(flag: str, words: Sequence[str], text: str) -> Decorator:
    return click.option(flag, metavar=f"[{'|'.join(words)}]", help=text)


def output(metavar: str, text: str, **settings: Any) -> Decorator:
    return click.option(
        "-o", "--output", metavar=metavar, help=text, **{"required": True, **settings}
    )


def _pairs(context: click.Context, flag: click.Parameter, items: Sequence[str]) -> dict[str, str]:
    if not all(item.partition("=")[0] and item.partition("=")[2] for item in items):
        raise click.BadParameter("write each as NAME=VALUE")
    return dict(item.split("=", 1) for item in items)


class Command(click.Command):
    """Takes --bounds as one quoted string, like `rio clip`, or as four numbers, like `rio warp`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if "--bounds" in args:
            start = args.index("--bounds") + 1
            numbers = args[start : start + 4]
            if all(map(_NUMBER.fullmatch, numbers)):
                args[start : start + 4] = [" ".join(numbers)]
        return super().parse_args(ctx, args)


overwrite = click.option("--overwrite", is_flag=True, help="Replace existing outputs.")
resume = click.option("--resume", is_flag=True, help="Continue an interrupted run.")
report = click.option("--report", metavar="HTML", help="Also write a self-contained report.")
quality = group(
    click.option("--quality", metavar="TIF", help="Also map where the guide gave detail."),
    click.option("--uncertainty", metavar="TIF", help="Also map each band's expected error."),
)
no_tune = click.option(
    "--no-tune", is_flag=True, help="Use the shipped weights as they are, without torch."
)
strict_bound = click.option(
    "--strict-bound", is_flag=True, help="Hold even a band of noise to the spectral bound."
)
backend = one_of("--backend", BACKENDS, "What runs the network. A named one never falls back.")
method = group(
    one_of("--method", METHODS, "rho-pnn (default), or a baseline that needs no torch."),
    no_tune,
)
device = click.option("--device", metavar="[auto|cpu|cuda|cuda:N]", help="Where to compute.")
precision = one_of("--precision", PRECISIONS, "The network's number format.")
tile_size = click.option("--tile-size", type=int, help="The side of the network's tiles.")
networks = click.option(
    "--networks", type=int, help="How many components get the network. 0 is fastest."
)
output_bands = click.option(
    "--bands", metavar="1-40,55", help="Give only these bands, counted from 1."
)
bundle_precision = one_of(
    "--bundle-precision", BUNDLE_PRECISIONS, "float16 halves a bundle's size."
)

inputs = group(
    click.argument("hs", nargs=-1, required=True),
    click.option(
        "--pan",
        metavar="FILE",
        multiple=True,
        help="The guide, where HS holds none: a PAN, or sharp bands. May be repeated.",
    ),
)
selection = group(
    click.option("--bands", metavar="1-40,55", help="Only these bands, counted from 1."),
    click.option("--wavelengths", metavar="400-1000", help="Only these wavelengths, in nm."),
    click.option("--bounds", metavar="L B R T", help="Only this area, in the PAN's map units."),
    click.option("--bounds-crs", metavar="CRS", help="Other units for --bounds, as in EPSG:4326."),
)
scene = group(
    selection,
    click.option(
        "--band-wavelengths",
        metavar="FILE|LIST|430-860",
        help="The wavelength of each band of HS, in nm, if it states none or wrong ones.",
    ),
    click.option(
        "--bad-bands", metavar="104-113|1340-1450nm", help="Only interpolate these bands."
    ),
    click.option("--src-nodata", metavar="VALUE|none", help="The inputs' nodata, if they omit it."),
    click.option("--pan-bands", metavar="1-3|B04,B08", help="Only these bands of the guide."),
    click.option(
        "--resolution", metavar="SIZE", type=float, help="Average the guide to this pixel size."
    ),
    click.option(
        "--mask",
        metavar="FILE",
        multiple=True,
        help="Ground in HS that no fit may use: pixels that are not 0, on any grid, or GeoJSON.",
    ),
    click.option("--mask-band", metavar="N|NAME", help="Only this band of the mask."),
    click.option("--mask-values", metavar="3,8-10", help="Only these values hide the ground."),
    click.option("--mask-bits", metavar="3,4", help="Only these bits hide it. They count from 0."),
    click.option("--pan-mask", metavar="FILE", multiple=True, help="As --mask, for the guide."),
    click.option("--pan-mask-band", metavar="N|NAME", help="As --mask-band, for --pan-mask."),
    click.option("--pan-mask-values", metavar="3,8-10", help="As --mask-values, for --pan-mask."),
    click.option("--pan-mask-bits", metavar="3,4", help="As --mask-bits, for --pan-mask."),
    click.option("--no-product-masks", is_flag=True, help="Ignore the products' own cloud masks."),
    one_of("--register", ("auto", "off"), "Measure and model how HS is displaced against PAN."),
    click.option(
        "--mtf-gain",
        metavar="GAIN|auto",
        type=lambda text: text if text == "auto" else float(text),
        help="The HS's MTF at Nyquist. auto measures it.",
    ),
    click.option("--config", metavar="FILE", help="Settings in TOML or JSON. Flags override them."),
    overwrite,
)
running = group(
    click.option("--gamma", type=float, help="The bound on each band's spectral error (0.65)."),
    device,
    precision,
    click.option("--max-memory", metavar="SIZE", help="For the host and GPU together, as in 3G."),
)
tuning = group(
    one_of("--preset", ("fast", "paper"), "fast (default), or the paper's Algorithm 1."),
    click.option(
        "--components",
        metavar="[auto|all|N]",
        type=lambda text: int(text) if text.isdecimal() else text,
        help="How many spectral components the network sharpens. all works band by band.",
    ),
    one_of("--spatial-loss", ("signed", "abs"), "The preset sets the default."),
    click.option("--seed", type=int, help="The seed of the random choices in tuning (0)."),
    click.option("--init", metavar="BUNDLE", help="Start tuning from this bundle's weights."),
)
file_layout = group(
    one_of("--format", FORMATS, "cog for a cloud optimised .tif. For batch, also vrt."),
    click.option(
        "--co",
        "--creation-option",
        "creation_options",
        metavar="NAME=VALUE",
        multiple=True,
        callback=_pairs,
        help="A GeoTIFF creation option, such as COMPRESS=DEFLATE.",
    ),
)
writing = group(
    strict_bound,
    one_of("--align-to", ALIGNMENTS, "Which image keeps its place. By default the guide."),
    networks,
    backend,
    tile_size,
    click.option("--engine", metavar="FILE", help="Use this TensorRT plan, and never build one."),
    one_of("--dtype", DTYPES, "The output's type. By default the HS's."),
    file_layout,
    click.option("--stac", is_flag=True, help="Also write a STAC item, and the quality raster."),
    click.option("--datetime", metavar="TIME", help="For --stac, if HS gives no time: ISO 8601."),
)
