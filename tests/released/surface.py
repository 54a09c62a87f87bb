"""Lists all that a program may rely on. Each surface.json holds the list of a release."""

import dataclasses
import inspect
import json

import click

import rhopnn
import simulation
from rhopnn.cli.commands import cli
from samples import QUICK, write_mat, write_tifs


def parameters(function):
    """Each parameter's position or `keyword`, and whether it is required."""
    listed = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(listed):
        if parameter.kind != parameter.VAR_KEYWORD:
            place = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else position
            required = parameter.default is parameter.empty
            yield f"({parameter.name}: {place}, {'required' if required else 'optional'})"


def python_names():
    for name in dir(rhopnn):
        yield name
        item = getattr(rhopnn, name)
        if inspect.isclass(item):
            yield from (f"{name} is {base.__name__}" for base in item.__mro__)
            yield from (f"{name}.{member}" for member in vars(item) if member[0] != "_")
        if dataclasses.is_dataclass(item):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(item))
        if inspect.isfunction(item) or dataclasses.is_dataclass(item):
            yield from (name + parameter for parameter in parameters(item))
    for name in ("__init__", "apply", "stream", "close"):
        yield from (f"Session.{name}{one}" for one in parameters(getattr(rhopnn.Session, name)))


def flags(command=cli, path="rhopnn"):
    for parameter in command.params:
        kind = "switch" if getattr(parameter, "is_flag", False) else "value"
        kind += ", required" * parameter.required
        yield from (f"{path} {flag} ({kind})" for flag in parameter.opts)
    if isinstance(command, click.Group):
        for name, child in command.commands.items():
            yield from flags(child, f"{path} {name}")


def keys(value, path):
    if isinstance(value, list):
        for item in value:
            yield from keys(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith("unavailable"):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from keys(item, f"{path}.{key}")


def json_keys(run):
    """`run` takes a command's arguments, and returns its JSON."""
    pair = simulation.pair()
    write_tifs(pair)
    write_mat("scene.mat", pair)
    with open("quick.json", "w") as file:  # noqa: PTH123
        json.dump(QUICK, file)
    for name, command in {
        "sharpen": "sharpen scene.mat -o out.tif --config quick.json",
        "tune": "tune scene.mat -o b --config quick.json",
        "apply": "apply b scene.mat -o applied.tif",
        "compact": "apply b scene.mat -o cube.vrt --quality q.tif",
        "expand": "expand cube.vrt -o full.tif",
        "info compact": "info cube.vrt",
        "evaluate": "evaluate out.tif scene.mat",
        "degrade": "degrade scene.mat -o wald.mat --ratio 2",
        "info scene": "info scene.mat",
        "info image": "info hs.tif",
        "info output": "info out.tif",
        "info bundle": "info b",
        "export": "export onnx -o net.onnx --bundle b --band 2",
        "batch": "batch scene.mat -o folder --bundle b",
        "doctor": "doctor",
        "bench": "bench --backend fft --tile-size 16 --seconds 0.001",
    }.items():
        yield from keys(run(*command.split()), name)
