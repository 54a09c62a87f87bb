"""Makes one set of shipped weights. The shipped files were made with the defaults."""

from pathlib import Path

import click
import numpy as np
import torch
from safetensors.numpy import save

from rhopnn_runtime.files.atomic import write_atomically
from rhopnn_train.pretraining.training import RATIOS, pretrain


@click.command(help=__doc__)
@click.argument("name", type=click.Choice(list(RATIOS)))
@click.argument("output", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--drawings", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--steps", type=click.IntRange(40), default=4000, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def main(name: str, output: Path, drawings: int, steps: int, seed: int) -> None:
    torch.set_num_threads(1)  # sums then run in one order on any number of cores
    weights = pretrain(RATIOS[name], drawings, steps, seed)
    write_atomically(
        output, save({key: value.astype(np.float16) for key, value in weights.items()})
    )


if __name__ == "__main__":
    main()
