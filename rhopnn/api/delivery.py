"""What `sharpen` and `apply` share: they run a job, write its report, and return the result."""

from functools import partial
from pathlib import Path

import numpy as np

from rhopnn.api.data_array import as_data_array
from rhopnn.runs.job import Job
from rhopnn.runs.output import ArrayOutput
from rhopnn.runs.progress import announce, track
from rhopnn.runs.result import Result
from rhopnn.runs.run import Outcome, run
from rhopnn.runs.stac import write_item
from rhopnn.runs.warm import WarmBackend
from rhopnn_scenes.io.inputs import Sources
from rhopnn_scenes.io.readers.xarrays import is_xarray


def deliver(
    job: Job, hs: Sources, pan: Sources | None, warm: WarmBackend | None = None
) -> Result | np.ndarray:
    outcome = run(job, warm, partial(_write_companions, job))
    assert outcome.output
    assert outcome.result
    if not isinstance(outcome.output, ArrayOutput):
        return outcome.result
    if is_xarray(hs):
        return as_data_array(
            outcome.output.cube, outcome.output.layout, outcome.scene.without_margin(), hs, pan
        )
    return outcome.output.cube


def _write_companions(job: Job, outcome: Outcome) -> None:
    if job.request.report:
        _write_report(job, outcome, job.request.report)
    if job.item:
        write_item(job, outcome.result)


def _write_report(job: Job, outcome: Outcome, path: Path) -> None:
    from rhopnn.report.page import write_report
    from rhopnn_scenes.quality.detail_map import detail_map
    from rhopnn_scenes.quality.evaluation import score

    assert outcome.output
    fused, bundle, progress = outcome.output.raster(), outcome.bundle, job.request.progress
    bar = partial(track, label="Scoring", total=fused.count, show=progress)
    evaluation = score(fused, outcome.scene, bar)
    announce(progress, "Reporting")
    records = [bundle.bands[position] for position in job.positions] if bundle else []
    components = outcome.components if job.method.mixes_components else None
    if bundle and components:
        records = list(bundle.components[: components.basis.count])
    write_report(
        path,
        outcome.scene.without_margin(),
        fused,
        evaluation,
        outcome.result,
        records,
        components,
        detail_map(outcome.scene, job.method),
    )
