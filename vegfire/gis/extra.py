"""Whether the libraries of the extra are there. The scripts of a checkout install them on first need."""

import importlib
import importlib.util
import os
import subprocess
import sys

from vegfire.errors import InputError

#: Only meshing an outline needs the last.
MODULES = ("rasterio", "pyogrio", "shapely", "pyproj", MESHER := "gmsh")
#: Names a program that installs the modules that it is given, and prints their folder if Python would not find it.
INSTALLER = "VEGFIRE_GIS_INSTALLER"


def require_extra(purpose: object, meshes: bool = False) -> None:
    """InputError unless the libraries are there, or can be installed. Gmsh counts only if the purpose `meshes`."""
    needed = [name for name in MODULES if meshes or name != MESHER]
    if _lacking(needed) and (installer := os.environ.get(INSTALLER)):
        done = subprocess.run([installer, *needed], stdout=subprocess.PIPE, text=True, check=False)
        sys.path += done.stdout.splitlines()[-1:]
        importlib.invalidate_caches()
    if lacking := _lacking(needed):
        advice = "install them with: pip install 'vegfire[gis]'"
        if lacking == [MESHER]:
            advice += ", or where PyPI has no Gmsh, with: conda install -c conda-forge python-gmsh"
        raise InputError(f"{purpose} needs {', '.join(lacking)}; {advice}")
    os.environ["PROJ_NETWORK"] = "OFF"


def _lacking(modules: list[str]) -> list[str]:
    return [name for name in modules if importlib.util.find_spec(name) is None]
