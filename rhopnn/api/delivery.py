"""What `sharpen` and `apply` share: they run a job, write its report, and return the result."""

from functools import partial

import numpy as np

from rhopnn.api.data_array import as_data_array
from rhopnn.pipeline.job import Job
from rhopnn.pipeline.output import ArrayOutput
from rhopnn.pipeline.progress import track
from rhopnn.pipeline.result import Result
from rhopnn.pipeline.run import run
from rhopnn.pipeline.warm import WarmBackend
from rhopnn_runtime.io.inputs import Sources
from rhopnn_runtime.io.readers.xarrays import is_xarray


def deliver(
    job: Job, hs: Sources, pan: Sources | None, warm: WarmBackend | None = None
) -> Result | np.ndarray:
    outcome, request = run(job, warm), job.request
    assert outcome.output
    assert outcome.result
    if request.report:
        from rhopnn.report.page import write_report
        from rhopnn_runtime.quality.detail_map import detail_map
        from rhopnn_runtime.quality.evaluation import score

        fused, bundle = outcome.output.raster(), outcome.bundle
        bar = partial(track, label="Scoring", total=fused.count, show=request.progress)
        evaluation = score(fused, outcome.scene, bar)
        records = [bundle.bands[position] for position in job.positions] if bundle else []
        components = outcome.components if job.method.mixes_components else None
        if bundle and components:
            records = list(bundle.components[: components.basis.count])
        write_report(
            request.report,
            outcome.scene.without_margin(),
            fused,
            evaluation,
            outcome.result,
            records,
            components,
            detail_map(outcome.scene, job.method),
        )
    if not isinstance(outcome.output, ArrayOutput):
        return outcome.result
    if is_xarray(hs):
        return as_data_array(
            outcome.output.cube, outcome.output.layout, outcome.scene.without_margin(), hs, pan
        )
    return outcome.output.cube
