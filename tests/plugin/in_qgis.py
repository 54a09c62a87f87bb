"""Runs in QGIS's own Python: installs the plug-in's zip, runs the jobs of jobs.json as the
Processing Toolbox does, and writes what came of them to results.json. The desktop's main window
cannot start offscreen, so this uses QGIS's libraries without it."""

import json
import os
import sys
from importlib import import_module
from pathlib import Path

from qgis import core, utils

application = core.QgsApplication([], True, str(Path("profile").absolute()))
# A new profile would otherwise fetch a font from the web.
core.QgsSettings().setValue("fonts/downloadMissingFonts", False)
application.initQgis()
sys.path.append(f"{application.pkgDataPath()}/python/plugins")
import_module("processing.core.Processing").Processing.initialize()

from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402
from processing.gui.Postprocessing import handleAlgorithmResults  # noqa: E402
from processing.tools import dataobjects  # noqa: E402


class Feedback(core.QgsProcessingFeedback):
    def __init__(self, cancel_at):
        super().__init__()
        self.warnings, self.errors, self.progresses = [], [], []
        self.progressChanged.connect(self.progresses.append)
        self.progressChanged.connect(lambda percent: percent >= cancel_at and self.cancel())

    def pushWarning(self, text):
        self.warnings.append(text)

    def reportError(self, text, fatalError=False):
        self.errors.append(text)


def describe(layer):
    renderer = layer.renderer()
    centre = layer.dataProvider().identify(
        layer.extent().center(), core.QgsRaster.IdentifyFormatValue
    )
    found = {
        "renderer": renderer.type(),
        "bands": renderer.usesBands(),
        "labels": [layer.bandName(n) for n in renderer.usesBands()],
        "legend": [label for label, _ in renderer.legendSymbologyItems()],
        "shown": core.QgsProject.instance().layerTreeRoot().findLayer(layer.id()).isVisible(),
        "size": [layer.height(), layer.width()],
    }
    return found | {"centre": list(centre.results().values())}


def run(job):
    project = core.QgsProject.instance()
    project.clear()
    ProcessingConfig.setSettingValue("RHOPNN_COMMAND", job["command"])
    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById(
        f"rhopnn:{job['name']}"
    )
    feedback, parameters = Feedback(job.get("cancel_at", 101)), job["parameters"]
    context = dataobjects.createContext(feedback)
    for name in {"OUTPUT", "QUALITY"} & set(parameters):
        parameters[name] = core.QgsProcessingOutputLayerDefinition(parameters[name], project)
    assert algorithm.checkParameterValues(parameters, context)[0]
    results, ok = algorithm.run(parameters, context, feedback)
    if feedback.isCanceled():
        feedback.reportError("Execution failed")  # as the dialog does
    last_progress = feedback.progress()
    if ok and results:
        handleAlgorithmResults(algorithm, context, feedback)
    application.processEvents()
    layers = {Path(layer.source()).name: describe(layer) for layer in project.mapLayers().values()}
    said = {name: getattr(feedback, name) for name in ("warnings", "errors", "progresses")}
    return {"ok": ok, "results": results, "layers": layers, "last": last_progress, **said}


def dialog():
    """What a new user sees, with a guide and a cube in the project."""
    layers = [core.QgsRasterLayer(str(path), path.stem) for path in sorted(Path().glob("*.tif"))]
    core.QgsProject.instance().addMapLayers(layers)
    algorithm = application.processingRegistry().createAlgorithmById("rhopnn:sharpen")
    cube, parameters = algorithm.parameterDefinition("INPUT"), algorithm.parameterDefinitions()
    return {
        "preselected": core.QgsProject.instance().mapLayer(cube.defaultValueForGui()).bandCount(),
        "optional": bool(cube.flags() & core.QgsProcessingParameterDefinition.Flag.FlagOptional),
        "without help": [one.name() for one in parameters if not one.help()],
    }


def install():
    folder = Path(application.qgisSettingsDirPath(), "python/plugins")
    folder.mkdir(parents=True, exist_ok=True)
    assert core.QgsZipUtils.unzip(str(Path("plugin.zip").absolute()), str(folder))[0]
    sys.path.append(str(folder))
    utils.plugin_paths = [str(folder)]
    utils.updateAvailablePlugins()
    assert utils.pluginMetadata("rhopnn_qgis", "hasProcessingProvider") == "yes"
    assert utils.pluginMetadata("rhopnn_qgis", "qgisMaximumVersion").startswith("4.")
    assert utils.loadPlugin("rhopnn_qgis")
    assert utils.startProcessingPlugin("rhopnn_qgis")


install()
outputs = application.processingRegistry().algorithmById("rhopnn:sharpen").outputDefinitions()
found = {"outputs": {output.name(): output.type() for output in outputs}}
found["outputs"]["dialog"] = dialog()
# As QGIS's launchers do on Windows and macOS. Each would break rhopnn.
os.environ.update(PYTHONHOME="/nowhere", PROJ_LIB="/nowhere", GDAL_SKIP="GTiff")
found["jobs"] = {name: run(job) for name, job in json.loads(Path("jobs.json").read_text()).items()}
Path("results.json").write_text(json.dumps(found))
os._exit(0)  # QGIS's libraries often crash as Python takes them apart
