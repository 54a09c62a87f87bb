"""One run of `sharpen` or `apply`: every check first, then tuning, then the bands."""

import hashlib
import json
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rhopnn.backends import open_backend
from rhopnn.describing import provenance
from rhopnn.output import ArrayOutput, FileOutput, output_files, output_layout
from rhopnn.request import Request
from rhopnn.result import BandResult, Result
from rhopnn.streaming import stream_bands
from rhopnn.tuning import DISK_BYTES_PER_BAND, Tuning, network_precision
from rhopnn.version import VERSION
from rhopnn.workspace import workspace, workspace_of
from rhopnn_export.bundle import write_bundle
from rhopnn_runtime.backends.base import Backend
from rhopnn_runtime.bundle import Bundle, checksum
from rhopnn_runtime.errors import InputError, require, warn
from rhopnn_runtime.formats import Source, Sources, open_raster
from rhopnn_runtime.fusion.scaling import Scaling
from rhopnn_runtime.fusion.sharpener import FLAG_REASONS, BandQuality
from rhopnn_runtime.matching import match_bands, matched_weights
from rhopnn_runtime.opening import Survey, survey
from rhopnn_runtime.raster import Raster, from_array
from rhopnn_runtime.registration import register
from rhopnn_runtime.scene import Scene
from rhopnn_runtime.settings import Settings
from rhopnn_runtime.staging import check_outputs
from rhopnn_runtime.stopwatch import Stopwatch
from rhopnn_runtime.text import ranges


def fingerprint(
    request: Request, settings: Settings, scene: Scene, surveyed: Survey, bundle: Bundle | None
) -> dict[str, Any]:
    """All that decides a run's pixels, in parts that a refusal to resume can name."""
    source = bundle or request.init
    weights = source and [checksum(source.weights(i)) for i in range(len(source.bands))]
    described = [
        scene.axes,
        scene.indexes,
        scene.bands,
        scene.pan.transform,
        scene.pan.crs,
        scene.hs.declared_nodata,
    ]
    return {
        "version": VERSION,
        "inputs": _digest([surveyed.digest, *described]),
        "settings": [asdict(settings), request.method],
        "bundle": _digest(weights),
        "back end": [request.backend, request.device, request.precision],
        "output options": [str(request.dtype), _digest(sorted(request.creation_options.items()))],
    }


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:24]


class Job:
    """Making one reads headers only. Without a bundle, the network is tuned first."""

    def __init__(
        self,
        request: Request,
        hs: Sources,
        pan: Source | None,
        output: Path | None,
        bundle: Bundle | None = None,
    ) -> None:
        self._request, self._output, self._bundle = request, output, bundle
        self._stopwatch = Stopwatch()
        self._settings = request.settings(bundle)
        self._uses_network = request.method == "rho-pnn"
        if not self._uses_network and (request.save_bundle or request.init):
            raise InputError(f"--method {request.method} has no weights to save or to start from")
        if not self._uses_network and (request.backend != "auto" or "cuda" in request.device):
            raise InputError(f"--method {request.method} runs on the CPU, and has no back end")
        with self._stopwatch("read"):
            self._scene = scene = request.scene(hs, pan, self._settings, bundle)
        self._positions = match_bands(bundle, scene) if bundle else list(range(len(scene.indexes)))

    def is_finished(self) -> bool:
        """Whether the output exists, and was made from the same inputs and settings."""
        if not (self._output and self._output.is_file()):
            return False
        try:
            made = provenance(open_raster(self._output, "output"))
        except InputError:
            return False
        return made.get("fingerprint") == _digest(self._fingerprint)

    def run(self) -> Result | np.ndarray:
        """Returns the cube itself where there is no output path."""
        request, settings, stopwatch = self._request, self._settings, self._stopwatch
        self._check_paths()
        # Tiles and torch have the cores; BLAS threads on top of them would only contend.
        with ExitStack() as stack, threadpool_limits(1, "blas"):
            tuning = backend = folder = None
            with stopwatch("startup"):
                if request.report:
                    require("rhopnn.report", "report")
                if self._uses_network:
                    tuning = None if self._bundle else Tuning(request, settings, self._scene)
                    precision = network_precision(request, settings)
                    backend = open_backend(request.backend, request.device, precision, bool(tuning))
                    stack.enter_context(backend)
            identity = self._fingerprint  # reads every pixel, so damage shows before any file
            if self._output:
                folder = stack.enter_context(workspace(self._output, identity, request.resume))
                self._check_paths()  # another run may have finished meanwhile
            with stopwatch("register"):
                scene = register(self._scene, settings)
            layout = self._layout(scene)
            output: ArrayOutput | FileOutput
            if self._output and folder:
                output = FileOutput(self._output, folder, layout, request.creation_options)
                stack.callback(output.close)
                with stopwatch("write"):
                    output.begin(DISK_BYTES_PER_BAND * layout.count if tuning else 0)
            else:
                output = ArrayOutput(layout)

            bundle = self._tune(tuning, scene, folder) if tuning else self._bundle
            stream_bands(
                scene,
                bundle.scaling if bundle else Scaling(request.method),
                backend,
                matched_weights(bundle, self._positions) if bundle else lambda position: None,
                settings.gamma if bundle and not settings.follows_paper else None,
                output,
                stopwatch,
                request.progress,
            )
            if isinstance(output, FileOutput):
                with stopwatch("write"):
                    output.publish()
        result = self._result(scene, backend, bundle, output.qualities)
        cube = output.cube if isinstance(output, ArrayOutput) else None
        if request.report:
            self._report(request.report, scene, layout, cube, result, bundle)
        if cube is None:
            return result
        if layout.nodata is None:
            return cube
        gaps = np.isnan(cube) if np.isnan(layout.nodata) else cube == layout.nodata
        return np.ma.MaskedArray(cube, gaps, fill_value=layout.nodata)

    def _check_paths(self) -> None:
        request, output = self._request, self._output
        outputs = output_files(output, self._scene) if output else []
        outputs += [request.report] if request.report else []
        saved = [request.save_bundle] if request.save_bundle else []
        inputs = request.inputs(self._scene, self._bundle)
        # A run that is being resumed may have saved its bundle already.
        resuming = bool(request.resume and output and workspace_of(output).exists())
        check_outputs(outputs + saved, inputs, overwrite=True)
        check_outputs(outputs if resuming else outputs + saved, [], request.overwrite)

    @cached_property
    def _survey(self) -> Survey:
        with self._stopwatch("read"):
            return survey(self._scene)

    @cached_property
    def _fingerprint(self) -> dict[str, Any]:
        return fingerprint(self._request, self._settings, self._scene, self._survey, self._bundle)

    def _layout(self, scene: Scene) -> Raster:
        made = {
            "software": f"rhopnn {VERSION}",
            "method": self._request.method,
            "shift": scene.shift,
            "mtf_gain": scene.mtf_gain,
            "input_bands": ranges(index + 1 for index in scene.indexes),
            "settings": asdict(self._settings),
            "fingerprint": _digest(self._fingerprint),
        }
        tags = {"RHOPNN_VERSION": VERSION, "RHOPNN": json.dumps(made, separators=(",", ":"))}
        return output_layout(scene, self._request.dtype, self._survey.has_gaps, tags)

    def _tune(self, tuning: Tuning, scene: Scene, folder: Path | None) -> Bundle:
        with self._stopwatch("tune"):
            bundle = tuning.run(scene, folder)
        if self._request.save_bundle:
            with self._stopwatch("write"):
                write_bundle(bundle, self._request.save_bundle, self._request.bundle_precision)
        return bundle

    def _result(
        self,
        scene: Scene,
        backend: Backend | None,
        bundle: Bundle | None,
        qualities: list[BandQuality],
    ) -> Result:
        steps = [bundle.bands[position].steps if bundle else None for position in self._positions]
        bands = [
            BandResult(index + 1, band.wavelength, **asdict(quality), steps=count)
            for index, band, quality, count in zip(
                scene.indexes, scene.bands, qualities, steps, strict=True
            )
        ]
        for flag, reason in FLAG_REASONS.items():
            if flagged := [band.band for band in bands if band.flag == flag]:
                warn(f"band(s) {ranges(flagged)}: {reason}")
        return Result(
            output=self._output,
            method=self._request.method,
            backend=backend.name if backend else None,
            device=backend.device if backend else "cpu",
            precision=backend.precision if backend else "float32",
            ratio=scene.sampling.ratio,
            shift=scene.shift,
            mtf_gain=scene.mtf_gain,
            settings=self._settings,
            seconds=self._stopwatch.seconds(),
            bands=bands,
        )

    def _report(
        self,
        path: Path,
        scene: Scene,
        layout: Raster,
        cube: np.ndarray | None,
        result: Result,
        bundle: Bundle | None,
    ) -> None:
        from rhopnn.evaluation import score
        from rhopnn.report import write_report

        if cube is None:
            assert self._output
            fused = open_raster(self._output, "output")
        else:
            fused = replace(from_array(cube, "the result", layout.bands), nodata=layout.nodata)
        records = [bundle.bands[position] for position in self._positions] if bundle else []
        evaluation = score(fused, scene, self._request.progress)
        write_report(path, scene, fused, evaluation, result, records)
