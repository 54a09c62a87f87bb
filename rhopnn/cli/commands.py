"""The commands."""

from typing import Any

import click

import rhopnn
from rhopnn.cli import flags, summaries
from rhopnn.cli.console import Outcome, command, say_error
from rhopnn_runtime.errors import warn

_CUBE = "The sharpened cube: .tif, .vrt (compact), .hdr or .img (ENVI), or .mat."


class _Group(click.Group):
    command_class = flags.Command

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(rhopnn.__version__)
def cli() -> None:
    """Sharpens a hyperspectral cube with a panchromatic image, by rho-PNN.

    HS is a sensor's product as it was delivered (PRISMA, EnMAP, EMIT, DESIS, Tanager, PACE,
    Hyperion, AVIRIS, NEON and others), an ENVI, netCDF, Zarr, .mat or .npy file, any raster that
    GDAL opens, or several one-band rasters in band order.
    """


@cli.command()
@flags.output(
    "DIR", "Where to put the files.", required=False, default="rhopnn-demo", show_default=True
)
@flags.overwrite
@command(summaries.demo)
def demo(**options: Any) -> Outcome:
    """Sharpen the bundled sample, and draw the result."""
    return rhopnn.demo(**options).to_dict()


@cli.command()
@flags.inputs
@flags.output("FILE", _CUBE)
@click.option("--save-bundle", metavar="FILE", help="Also keep the tuned weights.")
@flags.group(
    flags.report,
    flags.quality,
    flags.method,
    flags.scene,
    flags.resume,
    flags.running,
    flags.tuning,
)
@flags.group(flags.bundle_precision, flags.writing)
@command(summaries.result)
def sharpen(**options: Any) -> Outcome:
    """Tune the network on a scene, and sharpen it."""
    return rhopnn.sharpen(**options).to_dict()


@cli.command()
@flags.inputs
@flags.output("BUNDLE", "The bundle of weights, such as scene.safetensors.")
@flags.group(flags.scene, flags.resume, flags.running, flags.tuning, flags.bundle_precision)
@command(summaries.info)
def tune(**options: Any) -> Outcome:
    """Tune the network on a scene, and keep the weights."""
    rhopnn.tune(**options)
    return rhopnn.info(options["output"])


@cli.command()
@click.argument("bundle")
@flags.inputs
@flags.output("FILE", _CUBE)
@flags.group(flags.report, flags.quality, flags.scene, flags.resume, flags.running, flags.writing)
@command(summaries.result)
def apply(**options: Any) -> Outcome:
    """Sharpen a scene with a bundle. Needs no torch."""
    return rhopnn.apply(**options).to_dict()


@cli.command()
@click.argument("cube")
@flags.output("FILE", "The full cube: .tif, .hdr or .img (ENVI), or .mat.")
@flags.group(flags.selection, flags.file_layout, flags.overwrite, flags.resume)
@command(summaries.written)
def expand(**options: Any) -> Outcome:
    """Write a compact .vrt out in full. Needs no torch."""
    return rhopnn.expand(**options)


@cli.command()
@click.argument("fused")
@flags.inputs
@click.option("--truth", metavar="FILE", help="The true cube, if the scene does not hold it.")
@flags.group(flags.report, flags.scene)
@command(summaries.evaluation)
def evaluate(**options: Any) -> Outcome:
    """Score any tool's sharpened cube. Needs no torch.

    The shift and MTF gain default to those recorded in FUSED, or else to none and 0.3.
    """
    return rhopnn.evaluate(**options).to_dict()


@cli.command()
@flags.inputs
@flags.output("FILE", "The degraded scene, a .mat file that holds its truth.")
@click.option("--ratio", type=int, help="How much to reduce the HS. By default the pair's ratio.")
@flags.scene
@command(summaries.written)
def degrade(**options: Any) -> Outcome:
    """Make a test scene with a truth, by Wald's protocol."""
    return {"output": rhopnn.degrade(**options)}


@cli.command()
@flags.inputs
@click.option("--index", metavar="850nm,665nm", help="Two bands for a normalised difference.")
@click.option("--ratio", type=int, help="How much to reduce the HS. By default the pair's ratio.")
@flags.group(flags.no_tune, flags.scene)
@command(summaries.validation)
def validate(**options: Any) -> Outcome:
    """Find out whether sharpening helps on your own pair."""
    return rhopnn.validate(**options)


@cli.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@flags.output("DIR", "The folder for <input name>.tif or .vrt, and summary.jsonl.")
@click.option("--bundle", metavar="FILE", help="Apply this bundle to all scenes, without torch.")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster, not a local one.")
@click.option(
    "--workers", type=int, help="Local workers. By default one a GPU, or one per 8 cores."
)
@flags.group(flags.method, flags.scene, flags.running, flags.tuning, flags.writing)
@command(summaries.batch)
def batch(**options: Any) -> Outcome:
    """Sharpen many scenes on Dask.

    INPUT is a scene, a folder of them, a glob, or a CSV manifest with the columns hs and pan.
    """
    scenes = rhopnn.batch(**options)
    errors = [f"{line['input']} failed: {line['error']}" for line in scenes if line["error"]]
    for line in scenes:
        if line["status"] == "skipped" and line["made_by"] != f"rhopnn {rhopnn.__version__}":
            warn(line["warnings"][-1])
    for error in errors:
        say_error(error)
    return {"ok": not errors, "scenes": scenes}


@cli.command()
@click.argument("file")
@command(summaries.info)
def info(file: str, progress: object) -> Outcome:
    """Describe a scene, a bundle, a stream file, a graph or an output."""
    return rhopnn.info(file)


@cli.group()
def export() -> None:
    """Write a stream file, the whole pipeline, or only the network."""


@export.command()
@click.argument("bundle")
@flags.output("FILE", "The stream file, such as sensor.stream.")
@click.option("--columns", type=int, required=True, help="The HS pixels in one line.")
@click.option("--lines", type=int, help="The HS lines in one tile. By default 16.")
@flags.group(flags.output_bands, flags.networks, flags.strict_bound)
@click.option("--mixes", metavar="FILE", help="Give weighted sums of bands: a row for each.")
@flags.one_of("--precision", ("auto", "float32", "float16"), "Of the networks on a GPU.")
@click.option("--max-memory", metavar="SIZE", help="Size the engine for this much, as in 3G.")
@flags.overwrite
@command(summaries.written)
def stream(progress: object, **options: Any) -> Outcome:
    """All that rhopnn-stream needs to sharpen a sensor's lines."""
    return {"output": rhopnn.export_stream(**options)}


@export.command()
@click.argument("bundle")
@flags.output("FILE", "The .onnx file.")
@click.option(
    "--tile", type=int, nargs=2, metavar="ROWS COLUMNS", help="In HS pixels. By default 60 60."
)
@click.option("--margin", type=int, help="HS pixels around the tile; 0 if it is the whole image.")
@flags.group(flags.output_bands, flags.networks, flags.strict_bound)
@flags.one_of("--precision", ("float32", "float16"), "The networks' number format.")
@click.option("--weights", metavar="FILE", help="Also write the weights by name, for a refit.")
@click.option("--health", is_flag=True, help="Also measure the guide's fit, shift and exposure.")
@click.option("--reference", metavar="DIR", help="Also write a small input with its right output.")
@flags.overwrite
@command(summaries.written)
def pipeline(progress: object, **options: Any) -> Outcome:
    """One ONNX graph from a tile and its guide to the sharp tile."""
    return {"output": rhopnn.export_pipeline(**options)}


@export.command()
@flags.output("FILE", "The .onnx file.")
@click.option("--bundle", metavar="FILE", help="Take the weights from this bundle.")
@click.option("--band", type=int, help="Which band's weights, counted from 1 as in the scene.")
@flags.one_of("--precision", ("float32", "float16"), "The convolutions' number format.")
@flags.overwrite
@command(summaries.written)
def onnx(progress: object, **options: Any) -> Outcome:
    """The ONNX graph that serves every band."""
    return {"output": rhopnn.export_onnx(**options)}


@export.command()
@flags.output("FILE", "Also copy the plan here.", required=False)
@flags.one_of("--precision", ("float16", "float32"), "The convolutions' number format.")
@flags.group(flags.tile_size, flags.device, flags.overwrite)
@command(summaries.written)
def engine(progress: object, **options: Any) -> Outcome:
    """The refittable TensorRT engine for this GPU, cached for apply."""
    return {"output": rhopnn.export_engine(**options)}


@cli.command()
@flags.group(flags.backend, flags.device, flags.precision)
@click.option("--tile-size", "tile_sizes", type=int, multiple=True, help="May be repeated.")
@click.option("--seconds", default=0.6, show_default=True, help="How long to time each case.")
@click.option("--engine", metavar="FILE", help="Time this TensorRT plan, and build none.")
@command(summaries.bench)
def bench(**options: Any) -> Outcome:
    """Measure latency on this machine."""
    return rhopnn.bench(**options)


@cli.command()
@flags.device
@command(summaries.doctor)
def doctor(device: str | None, progress: object) -> Outcome:
    """List what works here, proved by running it."""
    return rhopnn.doctor(device=device)
