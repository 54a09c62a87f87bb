"""Gives the functions that share keywords a full signature and docstring, from one table."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

_SWITCHES = ("overwrite", "resume", "no_tune", "no_product_masks", "stac")
# The order is that of the documentation.
MEANINGS = {
    "method": """"rho-pnn" (default), or a baseline without the network: "local-gain" (the
        default with the network left out), "glp-fs" (MTF-GLP-FS) or "exp" (interpolation).""",
    "components": """How many spectral components are sharpened: "auto" (default), a
        number, or "all" to work band by band.""",
    "networks": """How many of the components go through the network. 0 is the fastest. Default:
        those on which it pays.""",
    "no_tune": """Whether to use the weights that come with rhopnn as they are, which needs no
        torch. Default: False.""",
    "bands": """The bands to use, counted from 1, as in "1-40,55" or [1, 3]. Default: all.""",
    "wavelengths": """The range to use, in nm, as in "400-1000" or (400, 1000). Default: all.""",
    "bounds": """The area to use: left, bottom, right and top, in the PAN's map units, or in
        pixels if it has no map. Default: all.""",
    "bounds_crs": """The coordinate system of `bounds`, as in "EPSG:4326". Default: the PAN's.""",
    "band_wavelengths": """The wavelength of each of the cube's bands, in nm: a list, the path of a
        table or an ENVI header, or an even span such as "430-860". Default: the cube's own.""",
    "bad_bands": """Bands that are only to be interpolated, as in "104-113", [1, 2] or
        "1340-1450nm". Default: those that the cube marks.""",
    "src_nodata": """The value that marks missing input pixels, or "none" to keep undeclared
        borders as data. Default: what the files declare.""",
    "pan_bands": """The guide's bands to use, by number or name, as in "1-3" or ["B04", "B08"].
        Default: all but quality bands and empty ones.""",
    "resolution": """The output's pixel size, in the guide's map units. The guide is averaged to it
        first. Default: that of the guide.""",
    "mask": """Ground in the cube that no fit may use, such as clouds: any pixel that is not 0. It
        is a path or an array on any grid, or polygons in GeoJSON, or a list of them. Default:
        none.""",
    "mask_band": """The band of `mask` to use, by number or name. Default: all.""",
    "mask_values": """The values of `mask` that hide the ground, as in "3,8-10" or [3, 8]. Default:
        all but 0.""",
    "mask_bits": """The bits of `mask` that hide the ground, counted from 0, as in "3,4" for
        Landsat's clouds and shadows. Default: none.""",
    "pan_mask": """The same as `mask`, for the guide. Default: none.""",
    "pan_mask_band": """The same as `mask_band`, for `pan_mask`. Default: all.""",
    "pan_mask_values": """The same as `mask_values`, for `pan_mask`. Default: all but 0.""",
    "pan_mask_bits": """The same as `mask_bits`, for `pan_mask`. Default: none.""",
    "no_product_masks": """Whether to ignore the cloud masks that come with a product. Default:
        False.""",
    "register": """"auto" (default) measures how the HS is displaced against the PAN, and "off"
        trusts the georeferencing.""",
    "mtf_gain": """The share of contrast that the HS sensor keeps at its Nyquist frequency.
        Default: "auto", which measures it.""",
    "gamma": """The bound on each band's spectral error. Default: 0.65.""",
    "strict_bound": """Whether even a band that is mostly noise is held to the bound, which raises
        that noise. Default: False.""",
    "align_to": """Which image keeps its place when the two are registered: "guide" (default) or
        "cube". The output has the guide's grid either way.""",
    "preset": """"fast" (default), or "paper" for the published algorithm.""",
    "spatial_loss": """"signed" or "abs". Default: that of the preset.""",
    "seed": """The seed of the random choices in tuning. Default: 0.""",
    "init": """A Bundle, or its path, whose weights tuning starts from. Default: none.""",
    "config": """Settings, as a dict or as the path of a TOML or JSON file. The other keywords
        override them. Default: none.""",
    "backend": """What runs the network: "auto" (default), "tensorrt", "onnxruntime", "torch" or
        "fft". A named one never falls back to another.""",
    "device": """"auto" (default), "cpu", "cuda" or "cuda:N".""",
    "precision": """The network's number format: "auto" (default), "float32", "float16" or
        "bfloat16".""",
    "tile_size": """The side, in pixels, of the tiles that the network runs on. Default: that of the
        back end, or for a GPU that of its kind.""",
    "engine": """A TensorRT plan from `export_engine`, to use in place of building one. Default:
        none.""",
    "max_memory": """The most memory to use on the host and the GPU together, in bytes or as in
        "3G". Default: it follows from what is available.""",
    "format": """"cog" for a cloud optimised GeoTIFF, or "tif" or "vrt", which choose the kind of
        output for a batch. Default: "auto", which follows the output's name.""",
    "dtype": """The output's data type. Values are cast, not rescaled. Default: that of the HS.""",
    "creation_options": """GeoTIFF creation options, as in {"COMPRESS": "DEFLATE"}. Default:
        none.""",
    "save_bundle": """A path at which to keep the tuned weights. Default: none.""",
    "bundle_precision": """"float32" (default), or "float16", which halves the bundle's size.""",
    "report": """A path for a self-contained HTML report. Default: none.""",
    "quality": """A path for a GeoTIFF that says where the guide gave detail, from 0 to 100.
        Default: none.""",
    "uncertainty": """A path for a GeoTIFF of each band's expected error, on the cube's grid.
        Default: none.""",
    "stac": """Whether to write a STAC item and the quality raster beside the output. Default:
        False.""",
    "datetime": """When the cube was taken, for `stac`, as in "2024-06-01T10:30:00Z". Default: what
        its files say.""",
    "resume": """Whether to continue an interrupted run. Default: False.""",
    "overwrite": """Whether to replace existing outputs. Default: False.""",
    "progress": """Whether to show progress bars, or a function that gets each progress event as a
        dict. Default: bars, only on a terminal.""",
}


def takes(options: Any) -> Callable[[F], F]:
    """Decorates a function whose `**options` are the keys of the TypedDict `options`. Other
    keywords are then refused, and `help` lists these under the docstring's `Args`."""
    names = sorted(options.__optional_keys__, key=list(MEANINGS).index)
    lines = [
        textwrap.fill(
            f"{name}: {' '.join(MEANINGS[name].split())}",
            96,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for name in names
    ]

    def decorate(function: F) -> F:
        given = inspect.signature(function)
        parameters = [p for p in given.parameters.values() if p.kind != p.VAR_KEYWORD]
        parameters += [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=False if name in _SWITCHES else None
            )
            for name in names
        ]
        signature = given.replace(parameters=parameters)

        @functools.wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            signature.bind(*arguments, **keywords)
            return function(*arguments, **keywords)

        text = inspect.cleandoc(function.__doc__ or "")
        checked.__doc__ = text.replace("\nReturns:", "\n".join(lines) + "\n\nReturns:", 1)
        checked.__signature__ = signature  # type: ignore[attr-defined]
        return checked  # type: ignore[return-value]

    return decorate
