"""Each command's result, for people."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from rhopnn.cli.console import Outcome
from rhopnn_runtime.text import one_line

_FOR_JSON_ONLY = ("bands", "fingerprint", "field", "exclusions", "leading_band", "weights")


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.10g}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {cell(item)}" for key, item in value.items() if item is not None)
    if isinstance(value, list | tuple):
        return " ".join(map(cell, value))
    return "-" if value is None else one_line(value)


def table(rows: Iterable[Iterable[Any]]) -> None:
    cells = [[cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())


def written(outcome: Outcome) -> None:
    click.echo(f"Wrote {cell(outcome['output'])}")


def result(outcome: Outcome) -> None:
    bands, seconds = outcome["bands"], outcome["seconds"]["total"]
    click.echo(f"Wrote {cell(outcome['output'])}: {len(bands)} bands in {seconds:.1f} s")
    click.echo("\n".join(outcome["verdict"]["lines"]))
    losses = [band["spatial_loss"] for band in bands if band["spatial_loss"] is not None]
    field, scatter, repeats = outcome["field"], outcome["scatter"], outcome["repeats"]
    runner = [outcome[key] for key in ("backend", "device", "precision") if outcome["backend"]]
    table(
        [
            ("  method", [outcome["method"], *runner]),
            ("  components", len(outcome["components"]) or None),
            ("  worst e_b", outcome["e_max"]),
            *([("  ignoring scatter", outcome["e_plain_max"])] if scatter else []),
            ("  spatial loss", sum(losses) / len(losses) if losses else None),
            ("  shift", "{:g} down, {:g} right, in PAN pixels".format(*outcome["shift"])),
            *(
                (f"  shift of bands {one['bands']}", "{:g} down, {:g} right".format(*one["shift"]))
                for one in outcome["spectrometers"]
            ),
            ("  local displacement", field and f"{field['rms']:.2g} PAN pixels RMS"),
            ("  scatter", scatter and f"{scatter['position']:.2g} HS pixels RMS, from resampling"),
            ("  MTF gain", [outcome["mtf_gain"], *["(rough)"] * outcome["mtf_gain_is_rough"]]),
            *(
                [("  repeated pixels", "{:.3g} down, {:.3g} across".format(*repeats))]
                if repeats
                else []
            ),
            ("  guide fit", outcome["guide_fit"]),
            ("  masked or in trouble", f"{outcome['excluded']:.1%} of the ground"),
        ]
    )


def validation(outcome: Outcome) -> None:
    click.echo("\n".join(outcome["lines"]) + "\n")
    names = "rhopnn", "baseline", "interpolation"
    rows = [(f"band {band['band']}", band["wavelength"], band) for band in outcome["bands"]]
    rows += [("index", None, outcome["index"])] if outcome["index"] else []
    table([("RMS error", "nm", *names), *((*row, *map(x.get, names)) for *row, x in rows)])


def demo(outcome: Outcome) -> None:
    result(outcome)
    click.echo(f"Look at {cell(Path(outcome['output']).with_name('before-after.png'))}")


def info(outcome: Outcome) -> None:
    rows = {key: value for key, value in outcome.items() if key not in _FOR_JSON_ONLY}
    if "components" in rows:
        rows["components"] = len(rows["components"]) or "all: band by band"
    if known := [band["wavelength"] for band in outcome["bands"] if band["wavelength"]]:
        rows["wavelengths"] = f"{min(known):g} to {max(known):g} nm"
    table(("bands" if key == "count" else key, value) for key, value in rows.items())


def doctor(outcome: Outcome) -> None:
    table((name, version or "not installed") for name, version in outcome["versions"].items())
    click.echo()
    table([*outcome["system"].items(), *outcome["nvidia"].items()])
    click.echo()
    table(check.values() for check in outcome["checks"])


def bench(outcome: Outcome) -> None:
    columns = {
        "back end": "backend", "device": "device", "precision": "precision", "tile": "tile_size",
        "at once": "tiles_at_once", "n": "samples", "build s": "build_seconds",
        "load ms": "engine_load", "refit ms": "swap_ms", "copy ms": "copy", "compute ms": "compute",
        "tile ms": "p50_ms", "p95": "p95_ms", "p99": "p99_ms",
        "Mpx/s": "megapixel_bands_per_second", "host MB": "peak_host_mb", "GPU MB": "device_mb",
        "watts": "watts",
    }  # fmt: skip
    rows = [
        row | {name: part["p50_ms"] for name, part in row["latency"].items()}
        for row in outcome["backends"]
    ]
    table([columns, *([row[key] for key in columns.values()] for row in rows)])
    machine, keys = outcome["machine"], ("samples", "p50_ms", "p95_ms", "p99_ms", "watts")
    click.echo(f"\nFrom end to end, with {machine['backend']} on {cell(machine['device_name'])}:")
    cases = (
        [
            name.replace("_", " "),
            *map(x.get, keys),
            (rate := x.get("lines_per_second")) and round(rate),
        ]
        for name, x in outcome["latency"].items()
    )
    table([("case", "n", "p50 ms", "p95 ms", "p99 ms", "watts", "lines/s"), *cases])
    if stream := outcome["latency"].get("stream"):
        bands, _, width = stream["shape"]
        click.echo(
            f"The streams ran on {stream['backend']}, with simulated lines of {width} pixels and "
            f"{bands} bands, and their times are for one tile. PRISMA makes "
            f"{stream['sensor_lines_per_second']} lines a second."
        )
    click.echo("A percentile is left out if there are too few samples for it.\n")
    title = "local correlation, {} x {} x {}".format(*outcome["correlation_shape"])
    table(
        [(title, "forward ms", "with backward ms"), *(r.values() for r in outcome["correlation"])]
    )
    for case, reason in outcome["unavailable"].items():
        click.echo(f"{case} is unavailable: {cell(reason)}")


def evaluation(outcome: Outcome) -> None:
    table(item for item in outcome.items() if item[0] != "bands" and item[1] is not None)


def batch(outcome: Outcome) -> None:
    columns = ("status", "seconds", "e_max", "output")
    table([columns, *([line[column] for column in columns] for line in outcome["scenes"])])
