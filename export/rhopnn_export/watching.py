"""The numbers by which a stream screens its lines, and follows its sensor."""

from collections.abc import Sequence

import numpy as np

from rhopnn_export.kernels import Grids
from rhopnn_export.numbers import Tensors, for_components, for_one_band
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.fitted import Fitted

_PROBES = 8
_EXPLAINED = 0.09  # in working units: the least energy of detail that a guide explains in full
_BY_CHANCE = 0.03  # the share of that which a useless guide explains


def watching_numbers(bundle: Bundle, fitted: Fitted, grids: Grids) -> Tensors:
    indexes = [record.band - 1 for record in bundle.bands]
    is_paper = bundle.settings.preset == "paper"
    if bundle.components:
        tensors = for_components(fitted, range(len(indexes)))
        mixing = np.zeros((bundle.source_bands, len(tensors["images.live"])))
        mixing[indexes], means = tensors["bands.mixing"], tensors["basis.means"]
        sizes = np.linalg.norm(mixing, axis=1)
    else:
        tensors = _bands_as_components(fitted, indexes, bundle.source_bands)
        sizes, means = np.zeros((2, bundle.source_bands))
        sizes[indexes] = np.linalg.norm(tensors["bands.mixing"], axis=(1, 2)).ravel()
        means[indexes], mixing = fitted.tensors["images.level"], np.zeros((len(sizes), 1))
    deviations = fitted.tensors["guide.deviations"]
    return _probing(tensors, fitted, grids) | {
        "screen.means": means,
        "screen.live": sizes > 0,
        "screen.mixing": mixing,
        # The paper's scales say nothing of an image's detail.
        "screen.sizes": sizes * (not is_paper),
        "screen.guide_sizes": deviations * (not is_paper),
        "screen.guide_means": fitted.tensors["guide.means"],
    }


def _bands_as_components(fitted: Fitted, indexes: Sequence[int], count: int) -> Tensors:
    each = [for_one_band(fitted, position, False) for position in range(len(indexes))]
    tensors = each[0] | {
        n: np.concatenate([x[n] for x in each]) for n in each[0] if n.startswith("images.")
    }
    unmixing = np.eye(count)[list(indexes)] * np.concatenate([x["basis.unmixing"] for x in each])
    return tensors | {
        "basis.unmixing": unmixing,
        "bands.mixing": np.array([x["bands.mixing"] for x in each]),
    }


def _probing(tensors: Tensors, fitted: Fitted, grids: Grids) -> Tensors:
    """The probes are images of one spectrometer, since those of two could imitate a shift."""
    offsets, live = tensors["images.offset"], tensors["images.live"]
    first = int(live.argmax())
    alike = np.flatnonzero(live & (offsets == offsets[first]).all(axis=1))
    chosen = (
        alike[np.unique(np.linspace(0, len(alike) - 1, _PROBES).astype(int))]
        if len(alike)
        else alike
    )
    # The first image's own guide, as far as that is linear near the tuned scene's mean colour.
    colours = tensors["images.linear"][first]
    if len(tensors.get("steps.offsets", ())):
        slopes = tensors["images.heights"][first] / (1 + tensors["steps.offsets"] ** 2) ** 1.5
        colours = colours + slopes @ tensors["steps.directions"]
    colours, gains = colours * tensors["guide.scales"], tensors["images.gain"][chosen, 1]
    if len(colours) == 1:  # which spares a pass over the guide
        colours, gains = np.ones(1), gains * colours
    spare, (energies, overall) = _PROBES - len(chosen), tensors["images.gain"][chosen, :2].T
    explained = (energies * overall**2).max(initial=0) / _EXPLAINED
    return grids.numbers("sight", ("down", "down_by_row", "down_by_column"), offsets[[first]]) | {
        "sight.colours": colours[None],
        "sight.gamma": np.array([fitted.layout.guide_gamma - 1]),
        "probes.unmixing": np.pad(tensors["basis.unmixing"][chosen], ((0, spare), (0, 0))),
        "probes.unexplained": np.clip([2 * (1 - explained)], 0, 1) * (explained > _BY_CHANCE),
        "probes.gains": np.pad(gains, (0, spare)),
    }
