"""The whole distribution has the runtime's CPU kernels. All else is in pyproject.toml."""

import runpy

runpy.run_path("runtime/setup.py")
