# Sourced by the two builders beside it, once they have set $stack and $firedrake.

cores=$(env -u OMP_NUM_THREADS nproc) # or nproc gives the one thread that a run is allowed

say() { echo "vegfire set-up, $((SECONDS / 60)) min: $*" >&2; }

# Usage: logged NAME COMMAND...      keeps the output in $stack.logs, and shows its end if the command fails
logged() {
    local log=$stack.logs/$1.log
    shift
    mkdir -p "$stack.logs"
    "$@" >"$log" 2>&1 || { tail -n 40 "$log" >&2; say "failed; the whole log is $log"; return 1; }
}

pip_install() { "$stack/bin/python" -m pip install --constraint "$here/constraints.txt" "$@"; }

# Without build isolation each package links against the one PETSc in this stack.
build() {
    say "building $1"
    logged "${1%%=*}" pip_install -v --no-deps --no-build-isolation --no-cache-dir "$@"
}

# Its extension modules are compiled side by side. They only set meshes up, so -O1 costs a run nothing.
build_firedrake() {
    printf '[build_ext]\nparallel = %s\n' "$cores" >"$stack.logs/setup.cfg"
    DIST_EXTRA_CONFIG=$stack.logs/setup.cfg CFLAGS="-O1 -g0" CXXFLAGS="-O1 -g0" build "firedrake==$firedrake"
    logged dependencies pip_install "firedrake==$firedrake"
    logged import "$stack/bin/python" -c 'import firedrake, slepc4py.SLEPc'
    say "ready"
}
