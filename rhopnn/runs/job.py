"""What a run is asked to do, and the checks that come before any long work."""

import json
from collections.abc import Callable
from dataclasses import asdict
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rhopnn.runs.compact_output import check_compact
from rhopnn.runs.fingerprint import Fingerprint, digest, fingerprint
from rhopnn.runs.idle_options import warn_of_idle_options
from rhopnn.runs.output import check_format, item_path, output_files, output_layout, quality_path
from rhopnn.runs.request import GUIDE_CHOICES, Request, require_report
from rhopnn.runs.workspace import has_published
from rhopnn_runtime.errors import InputError, require
from rhopnn_runtime.method.network import Weights
from rhopnn_runtime.text import ranges
from rhopnn_runtime.version import VERSION
from rhopnn_scenes.bundles.bundle import Bundle
from rhopnn_scenes.bundles.bundle_file import read_file
from rhopnn_scenes.bundles.matching import match_bands, matched_weights
from rhopnn_scenes.image.raster import Raster
from rhopnn_scenes.io.inputs import Sources, open_raster
from rhopnn_scenes.io.places import check_resumable_outputs
from rhopnn_scenes.io.provenance import provenance
from rhopnn_scenes.io.watch import Watch
from rhopnn_scenes.io.writers import is_compact
from rhopnn_scenes.io.writers.geotiff import GeoTiffWriter
from rhopnn_scenes.opening.selection import in_units_of, parse_bounds
from rhopnn_scenes.registration.record import record_geometry
from rhopnn_scenes.scene.scene import Scene
from rhopnn_scenes.scene.survey import Survey, survey
from rhopnn_scenes.stopwatch import Stopwatch


class Job:
    """Making a job reads the inputs' headers only.

    A job with a `bundle` applies it, and any other tunes the network first. A job that does not
    `sharpen` stops after tuning. Without an `output` path, the cube is kept in memory.
    """

    def __init__(
        self,
        request: Request,
        hs: Sources,
        pan: Sources | None,
        output: Path | None = None,
        bundle: Bundle | None = None,
        sharpen: bool = True,
    ) -> None:
        self.request, self.output, self.bundle, self.sharpens = request, output, bundle, sharpen
        self.stopwatch = Stopwatch()
        self.item = item_path(output) if output and request.stac else None
        if output and self.item and not request.quality:
            request.quality = quality_path(output)
        self.settings = request.settings(bundle)
        self.method = request.resolved(self.settings, bundle)
        with self.stopwatch("read"):
            self.scene = scene = request.scene(hs, pan, self.settings, bundle, margin=True)
        self.inputs = Watch(scene.files)
        warn_of_idle_options(request, self.method, self.settings, scene, bool(bundle))
        if source := bundle or request.init:
            source.scaling.check_units(scene, source.path or "the bundle")
        else:
            self.method = self.method.scaled_for(scene)
        # For each chosen band of the scene, its position in the bundle.
        self.positions = match_bands(bundle, scene) if bundle else list(range(len(scene.indexes)))

    def weights_of(self, bundle: Bundle, positions: list[int]) -> Callable[[int], Weights | None]:
        """`positions` gives each chosen band's place in the bundle."""
        training = self.method.training
        return matched_weights(bundle, positions, not (training and training.starts_shipped))

    @property
    def tunes(self) -> bool:
        return bool(self.method.training) and not (self.bundle or self.request.no_tune)

    @property
    def dtype(self) -> np.dtype:
        """That of the output."""
        return self.scene.hs.dtype if self.request.dtype is None else self.request.dtype

    @property
    def target(self) -> Path | None:
        """The file beside which the run keeps its unfinished work."""
        return self.output if self.sharpens else self.request.save_bundle

    def _culprit(self) -> str:
        """What to name if the method does not suit the output."""
        if source := self.bundle or self.request.init:
            return str(source.path or "the bundle")
        preset = self.settings.preset
        return "--components all" if preset == "fast" else f"--preset {preset}"

    def written(self) -> list[Path]:
        """The files that the run makes, other than its STAC item."""
        request, guide = self.request, self.scene.guide
        rasters = (
            (self.output, guide),
            (request.quality, guide),
            (request.uncertainty, self.scene.hs),
        )
        files = [file for path, grid in rasters if path for file in output_files(path, grid)]
        return [*files, *filter(None, (request.report, request.save_bundle))]

    def check(self) -> None:
        """Refuses every path that could not or must not be written."""
        request, output = self.request, self.output
        check_format(output, request.format)
        if output and is_compact(output):
            check_compact(
                output, self.method, self._culprit(), self.dtype, request.creation_options
            )
        if request.stac:
            self.check_stac()
        for flag, path in (("--quality", request.quality), ("--uncertainty", request.uncertainty)):
            if path and path.suffix.lower() not in GeoTiffWriter.suffixes:
                raise InputError(f"{path}: {flag} writes a GeoTIFF; end it in .tif")
        outputs = [*self.written(), *filter(None, [self.item])]
        inputs = request.inputs(self.scene, self.bundle)
        check_resumable_outputs(outputs, inputs, request.overwrite, self._is_own)
        if request.report:
            require_report()

    @property
    def time(self) -> datetime | None:
        """When the cube was taken."""
        return self.request.time or self.scene.hs.time

    def check_stac(self) -> None:
        require("pystac", "stac")
        if not self.output:
            raise InputError("--stac describes a file, so it needs an output")
        if not self.time:
            raise InputError(
                f"{self.scene.hs.name}: does not say when it was taken, which a STAC item must; "
                "give that with --datetime"
            )

    def _is_own(self, path: Path) -> bool:
        """Whether the run that is being resumed has written this file already."""
        if not (self.request.resume and self.target):
            return False
        if (known := has_published(self.target, path)) is not None:
            return known
        try:  # it may have been stopped when all was done, and its workspace gone
            if self.output is None:
                return read_file(path).description.get("fingerprint") == digest(self.fingerprint)
            made = provenance(open_raster(self.output, "output"))
        except InputError:
            return False
        is_listed = path.name in made.get("companions", ())
        return (is_listed or path in output_files(self.output, self.scene.guide)) and (
            made.get("fingerprint") == digest(self.fingerprint)
        )

    @property
    def bounds(self) -> tuple[float, float, float, float] | None:
        """Those that were asked for, in the output's units."""
        asked = map(self.request.given, ("bounds", "bounds_crs"))
        bounds = in_units_of(self.scene.without_margin().guide, *asked)
        return None if bounds is None else parse_bounds(bounds, self.scene.guide.crs)

    @cached_property
    def survey(self) -> Survey:
        with self.stopwatch("read"):
            found = survey(self.scene.without_margin(), self.method.finds_components)
            if self.scene.wanted:
                return found._replace(
                    digest=survey(self.scene, self.method.finds_components).digest
                )
            return found

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.request, self.settings, self.scene, self.survey.digest, self.bundle)

    def layout(self, measured: Scene, registered: Scene, runner: dict[str, Any]) -> Raster:
        """Describes the output, with the record of how it was made. `runner` says by what. The two
        scenes differ if the guide has been moved."""
        geometry, long_tags = record_geometry(measured)
        stated, has_margin = self.scene.without_margin(), bool(registered.wanted)
        registered = registered.without_margin()
        request, nodata = self.request, self.request.given("src_nodata")
        beside = (
            request.quality,
            request.uncertainty,
            request.report,
            request.save_bundle,
            self.item,
        )
        companions = [path.name for path in beside if path]
        bad = [number for number, band in enumerate(stated.hs.bands, 1) if not band.good]
        made = {
            "software": f"rhopnn {VERSION}",
            "method": self.request.method,
            **runner,
            **geometry,
            "input_bands": ranges(index + 1 for index in registered.indexes),
            "bounds": self.bounds,
            "margin": has_margin,
            "align_to": request.align_to,
            "spares_noise": self.method.bound is not None and not self.method.is_strict,
            "src_nodata": None if nodata is None else str(nodata),
            **{name: x for name in GUIDE_CHOICES if (x := request.given(name)) is not None},
            **(
                {"marked_bad": ranges(bad)}
                if bad and request.given("bad_bands") is not None
                else {}
            ),
            **({"companions": companions} if companions else {}),
            "settings": asdict(self.settings),
            "fingerprint": digest(self.fingerprint),
        }
        tags = {
            "RHOPNN_VERSION": VERSION,
            "RHOPNN": json.dumps(made, separators=(",", ":"), default=str),
        }
        has_gaps = self.survey.has_gaps or not (
            stated.coverage.covers_guide() and registered.coverage.covers_guide()
        )
        return output_layout(registered, self.dtype, has_gaps, self.survey.empty, tags | long_tags)
