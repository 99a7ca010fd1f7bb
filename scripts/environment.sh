# Sourced by the other scripts. Sets $root to this checkout and $python to an interpreter that has Firedrake,
# building a stack on first use, and defines `require` and `launch`. Writes to standard error only.
petsc_version=3.26.0 # Firedrake pins petsc4py and slepc4py to exactly this release
firedrake_version=2026.10.0

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
cache=${VEGFIRE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/vegfire}
[[ $cache = /* ]] || cache=$PWD/$cache
recipe=$(grep -hv '^ *#' "$root"/scripts/stack/{environment.yml,constraints.txt} | cksum)
conda_stack=$cache/firedrake-$firedrake_version-conda-${recipe%% *}
debian_stack=$cache/firedrake-$firedrake_version-petsc-$petsc_version

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
export PYTHONSAFEPATH=1 # another checkout in the working folder must not shadow this one
if [ "$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

refuse() {
    printf '%s\n' "vegfire set-up: $1" "${@:2}" >&2
    exit 2
}

# Prints those of the requirements (NAME, NAME==1.2, NAME>=1,<2) that the interpreter lacks, without importing any.
# The module of a plugin pytest-NAME is NAME, and any other has no hyphens.
lacking() {
    "$1" -c 'import re, sys, importlib.util as u
modules = {x: re.split("[<=>]", x)[0].removeprefix("pytest-").replace("-", "") for x in sys.argv[1:]}
print(*[x for x, module in modules.items() if not u.find_spec(module)])' "${@:2}"
}

# Runs a command under the cache's lock, so that the jobs of a batch do not build over each other.
locked() {
    mkdir -p "$cache"
    (if command -v flock >/dev/null && ! flock -n 9; then
        echo "vegfire set-up: waiting for another set-up to finish"
        flock 9
    fi
        "$@") 9>"$cache/lock" >&2
}

# Usage: build_stack BUILDER STACK_DIR ARGUMENT. Another job may have finished it while this one waited for the lock.
build_stack() {
    [ -e "$2/finished" ] || { "$root/scripts/stack/$1" "$2" "$firedrake_version" "$3" && touch "$2/finished"; }
}

conda_manager() { type -P micromamba || type -P mamba || type -P conda; }

# A stack that is there already needs no manager, as on a cluster's compute nodes.
usual_route() {
    if [ -e "$conda_stack/finished" ] || conda_manager >/dev/null; then echo conda; else echo debian; fi
}

refuse_without_manager() {
    refuse "there is no Firedrake ${firedrake_version%.*}, and no micromamba, mamba or conda on the PATH to get it with." \
        "Install one of them, which needs no root, and run this again. On a cluster try 'module avail conda' first." \
        "    micromamba: https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html" \
        "    Miniforge:  https://conda-forge.org/download/" \
        "If you have a Firedrake, name its Python in VEGFIRE_PYTHON. See docs/installation.md."
}

use_conda_stack() {
    python=$conda_stack/bin/python
    export PATH=$conda_stack/bin:$PATH PETSC_DIR=$conda_stack SLEPC_DIR=$conda_stack PYTHONNOUSERSITE=1
    export GDAL_DATA=$conda_stack/share/gdal PROJ_DATA=$conda_stack/share/proj
    export OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran
    unset PETSC_ARCH PROJ_LIB GDAL_DRIVER_PATH OPAL_PREFIX
    [ ! -e "$conda_stack/finished" ] || return 0
    conda_manager >/dev/null || refuse_without_manager
    locked build_stack conda "$conda_stack" "$(conda_manager)"
}

use_debian_stack() {
    python=$debian_stack/bin/python
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    [ ! -e "$debian_stack/finished" ] || return 0
    command -v apt-get >/dev/null || refuse_without_manager
    locked build_stack debian "$debian_stack" "$petsc_version"
}

# Makes the requirements importable. They never go into someone else's environment, but then into $extra_modules.
require() {
    local missing extras
    missing=$(lacking "$python" "$@")
    [ -n "$missing" ] || return 0
    if [[ $python = "$cache"/* ]]; then
        echo "vegfire set-up: installing $missing" >&2
        locked "$python" -m pip install -q --root-user-action ignore $missing
        return
    fi
    extras=$cache/extras-$("$python" -c 'import sys, zlib; print(zlib.crc32((sys.prefix + sys.version).encode()))')
    export PYTHONUSERBASE=$extras
    extra_modules=$("$python" -m site --user-site || true)
    export PYTHONPATH=$PYTHONPATH:$extra_modules PATH=$PATH:$extras/bin
    missing=$(lacking "$python" "$@")
    [ -z "$missing" ] || locked "$python" -m pip install -q --prefix "$extras" $missing
}

python=${VEGFIRE_PYTHON:-}
if [ -z "$python${VEGFIRE_STACK:-}" ] && command -v python3 >/dev/null && [ -z "$(lacking python3 firedrake slepc4py 2>&1)" ]; then
    found=$(python3 -c 'import importlib.metadata as m; print(m.version("firedrake"))' 2>/dev/null || true)
    case $found. in
    "${firedrake_version%.*}".*) python=$(command -v python3) ;;
    *) echo "vegfire set-up: python3 has Firedrake $found, not ${firedrake_version%.*}; using a stack of its own" >&2 ;;
    esac
fi
if [ -z "$python" ]; then
    case ${VEGFIRE_STACK:-$(usual_route)} in
    conda) use_conda_stack ;;
    debian) use_debian_stack ;;
    *) refuse "VEGFIRE_STACK must be conda or debian, not '$VEGFIRE_STACK'" ;;
    esac
fi
require 'jinja2>=3.1' 'matplotlib>=3.8.4' 'rich>=13'
# A script that a run starts must find this same stack, although Firedrake has changed XDG_CACHE_HOME by then.
export VEGFIRE_CACHE=$cache VEGFIRE_PYTHON=$python VEGFIRE_GIS_INSTALLER=$root/scripts/install-gis

# Usage: launch RANKS ARGS...      in place of this shell
launch() {
    local ranks=$1
    shift
    if [ "$ranks" = 1 ]; then exec "$python" "$@"; fi
    exec "$python" -I -S "$root/scripts/stack/launch.py" "vegfire: interrupted${on_interrupt:-}" mpiexec -n "$ranks" "$python" "$@"
}
