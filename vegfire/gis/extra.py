"""Whether the libraries of the extra are there. The scripts of a checkout install them on first need."""

import importlib
import importlib.util
import os
import subprocess
import sys

from vegfire.errors import InputError

MODULES = ("rasterio", "pyogrio", "shapely", "pyproj", "gmsh")
#: Names a program that installs them, and prints the folder that they are in.
INSTALLER = "VEGFIRE_GIS_INSTALLER"


def require_extra(purpose: object) -> None:
    if _lacking() and (installer := os.environ.get(INSTALLER)):
        done = subprocess.run([installer], stdout=subprocess.PIPE, text=True, check=False)
        sys.path += done.stdout.splitlines()[-1:]
        importlib.invalidate_caches()
    if lacking := _lacking():
        raise InputError(f"{purpose} needs {', '.join(lacking)}; install them with: pip install 'vegfire[gis]'")
    os.environ["PROJ_NETWORK"] = "OFF"


def _lacking() -> list[str]:
    return [name for name in MODULES if importlib.util.find_spec(name) is None]
