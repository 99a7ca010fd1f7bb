# Sourced by the other scripts. Sets $root to this checkout and $python to an interpreter that has Firedrake,
# building the stack on first use, and defines `launch RANKS ARGS...`. Writes to standard error only.
petsc_version=3.26.0 # Firedrake pins petsc4py and slepc4py to exactly this release
firedrake_version=2026.10.0

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
cache=${VEGFIRE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/vegfire}
stack=$cache/firedrake-$firedrake_version-petsc-$petsc_version

export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
export PYTHONPATH=$root${PYTHONPATH:+:$PYTHONPATH}
export PYTHONSAFEPATH=1 # another checkout in the working folder must not shadow this one
if [ "$(id -u)" = 0 ]; then export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1; fi
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

# Prints those of the named modules (NAME or NAME==VERSION) that the interpreter lacks, without importing any.
# The module of a plugin pytest-NAME is NAME, and any other has no hyphens.
lacking() {
    "$1" -c 'import sys, importlib.util as u
print(*[m for m in sys.argv[1:] if not u.find_spec(m.split("=")[0].removeprefix("pytest-").replace("-", ""))])' "${@:2}"
}

# Runs a command under the cache's lock, so that the jobs of a batch do not build over each other.
locked() {
    mkdir -p "$cache"
    (flock -n 9 || { echo "vegfire set-up: waiting for another set-up to finish"; flock 9; }
        "$@") 9>"$cache/lock" >&2
}

build_stack() {
    [ ! -e "$stack/finished" ] || return 0
    echo "vegfire set-up: building Firedrake $firedrake_version once, about 12 minutes on 2 cores"
    "$root/scripts/build-stack" "$stack" "$petsc_version" "$firedrake_version" && touch "$stack/finished"
}

# Makes the named pure-Python modules importable. They go into the cache, never into someone else's environment.
require() {
    local missing extras
    missing=$(lacking "$python" "$@")
    [ -n "$missing" ] || return 0
    if [ "$python" = "$stack/bin/python" ]; then
        echo "vegfire set-up: installing $missing" >&2
        locked "$python" -m pip install -q $missing
        return
    fi
    extras=$cache/extras-$("$python" -c 'import sys, zlib; print(zlib.crc32((sys.prefix + sys.version).encode()))')
    export PYTHONUSERBASE=$extras
    export PYTHONPATH=$PYTHONPATH:$("$python" -m site --user-site || true) PATH=$PATH:$extras/bin
    missing=$(lacking "$python" "$@")
    [ -z "$missing" ] || locked "$python" -m pip install -q --prefix "$extras" $missing
}

python=${VEGFIRE_PYTHON:-}
if [ -z "$python" ] && command -v python3 >/dev/null && [ -z "$(lacking python3 firedrake slepc4py)" ]; then
    found=$(python3 -c 'import importlib.metadata as m; print(m.version("firedrake"))' 2>/dev/null || true)
    case $found. in
    "${firedrake_version%.*}".*) python=$(command -v python3) ;;
    *) echo "vegfire set-up: python3 has Firedrake $found, not ${firedrake_version%.*}; using a stack of its own" >&2 ;;
    esac
fi
if [ -z "$python" ]; then
    python=$stack/bin/python
    unset PETSC_DIR PETSC_ARCH SLEPC_DIR
    [ -e "$stack/finished" ] || locked build_stack
fi
require jinja2 matplotlib rich
export VEGFIRE_GIS_INSTALLER=$root/scripts/install-gis

launch() {
    local ranks=$1
    shift
    if [ "$ranks" = 1 ]; then exec "$python" "$@"; fi
    exec mpiexec -n "$ranks" "$python" "$@"
}
