"""Builds the QGIS plug-in's zip. It needs no packages. Usage: build_plugin.py FILE"""

import runpy
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "plugin" / "rhopnn_qgis"

if __name__ == "__main__":
    target, version = (
        Path(sys.argv[1]),
        runpy.run_path(ROOT / "runtime/rhopnn_runtime/version.py")["VERSION"],
    )
    target.parent.mkdir(parents=True, exist_ok=True)
    metadata = (SOURCE / "metadata.txt").read_text().replace("version=0", f"version={version}")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{SOURCE.name}/metadata.txt", metadata)
        for file in (*sorted(SOURCE.glob("*.py")), ROOT / "LICENSE"):
            archive.write(file, f"{SOURCE.name}/{file.name}")
    print(f"Wrote {target}")
