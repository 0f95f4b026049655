#!/usr/bin/env bash
# Makes .venv/ with parrecov, PETSc and an MPI. Run it through `make setup`.
#   scripts/setup.sh [test] [lint]     with those extras of pyproject.toml
#   ROUTE=existing|debian|conda|pypi   where PETSc comes from (default: the first that serves)
#   PYTHON=/path/to/python             the interpreter to build on
set -eo pipefail # Without -u, since bash before 4.4 takes an empty array for an unset one.
cd "$(dirname "$0")/.."
venv=$PWD/.venv
routes=(existing debian conda pypi)
debian_packages=(python3-petsc4py python3-mpi4py python3-h5py-mpi openmpi-bin python3-venv)
extras=("$@")
explained=78 # the exit code of a failure that has said why
stamp=$(echo "$PWD" | cat - pyproject.toml scripts/setup.sh | cksum | tr ' ' -)
PATH=${PATH//"$venv/bin:"/} # An active .venv is nothing to build on.

say() { printf 'setup: %s\n' "$*"; }
fail() { say "$*" >&2; exit $explained; }
pip_install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }

# ---- Checks. One that fails prints why.

check_version() {
    local name=$1 version=$2 least
    least=$(sed -nE "s/.*(\"$name|requires-$name = \")>=([0-9.]+)\".*/\2/p" pyproject.toml)
    printf '%s\n' "$least" "$version" | sort -C -V && return
    echo "its $name is $version, and parrecov needs $least or newer"
    return 1
}

check_python() { check_version python "$("$1" -c 'import platform; print(platform.python_version())')"; }

check_libraries() {
    local found name version
    check_python "$1" || return
    has_petsc4py "$1" || { echo "it has no petsc4py"; return 1; }
    found=$("$1" scripts/inspect_python.py) || { echo "${found:-it crashes as it loads PETSc}"; return 1; }
    while read -r name version; do check_version "$name" "$version" || return; done <<<"$found"
}

has_petsc4py() { "$1" -c 'import importlib.util, sys; sys.exit(not importlib.util.find_spec("petsc4py"))' 2>/dev/null; }

# ---- The .venv

make_venv() {
    if "$python" -c 'import ensurepip' 2>/dev/null; then
        "$python" -m venv "$@" "$venv"
    else
        "$python" -m venv --without-pip "$@" "$venv"
        "$python" -m pip --python "$venv/bin/python" install --quiet --ignore-installed pip ||
            fail "$python has neither ensurepip nor a recent pip. Install python3-venv, or set PYTHON."
    fi
}

# Makes the .venv on top of the libraries of $python. The arguments go to `python -m venv`.
build_on_python() {
    make_venv "$@"
    "$python" scripts/link_libraries.py "$venv" "$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')"
}

install_parrecov() {
    say "installing parrecov and its Python dependencies${extras[*]:+, with those for: ${extras[*]}}"
    pip_install packaging tomli
    MPI4PY_RC_INITIALIZE=0 "$venv/bin/python" scripts/list_requirements.py "${extras[@]}" >"$venv/requirements.txt"
    pip_install --constraint "$venv/constraints.txt" --requirement "$venv/requirements.txt"
    pip_install --no-deps --editable .
    # An activate of release 0.1 has a setting under which Open MPI 5 binds no rank to a core.
    sed -i.old 's/ PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe$//' "$venv/bin/activate"
    rm "$venv/bin/activate.old"
    grep -q OMPI_ALLOW_RUN_AS_ROOT "$venv/bin/activate" || cat >>"$venv/bin/activate" <<'SHELL'

# Let Open MPI run as root (in containers), and let its version 4 start more ranks than there are cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1
SHELL
    echo "$route $stamp ${extras[*]}" >"$venv/ready"
}

# ---- The routes. Each runs in a subshell, so `fail` ends only that route.

# Without its recommended packages, Debian's petsc4py is found only through PETSC_DIR.
debian_petsc_dir() {
    local found
    for found in /usr/lib/petscdir/petsc*/*-real; do
        if [ -d "$found/lib/python3/dist-packages/petsc4py" ]; then echo "$found"; fi
    done | sort -V | tail -n 1
}

route_existing() {
    local reason options=(--clear)
    for python in "${pythons[@]}"; do
        if [[ $python = /usr/bin/python3 && -n $(debian_petsc_dir) ]] && ! check_libraries "$python" >/dev/null; then
            PETSC_DIR=$(debian_petsc_dir)
            export PETSC_DIR
        fi
        if reason=$(check_libraries "$python"); then
            say "using the petsc4py of $python"
            # Beneath a virtual environment lie the system's packages, which were built for another numpy.
            "$python" -c 'import sys; sys.exit(sys.prefix == sys.base_prefix)' || options+=(--system-site-packages)
            build_on_python "${options[@]}"
            return
        fi
        say "not using $python: $reason."
    done
    fail "to use a PETSc of your own, load its module or set PYTHON."
}

may_use_apt() { command -v apt-get >/dev/null && { [ "$(id -u)" = 0 ] || sudo -n true 2>/dev/null; }; }

route_debian() {
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120) name package version reason
    [ "$(id -u)" = 0 ] || apt=(sudo -n "${apt[@]}")
    may_use_apt || fail "not using Debian's packages: that needs apt-get, and root or sudo without a password."
    "${apt[@]}" update
    for name in python petsc4py numpy mpi4py; do
        package=python3-$name
        version=$(LC_ALL=C apt-cache policy "${package%-python}" | sed -nE 's/ *Candidate: ([0-9]+:)?([0-9.]+).*/\2/p')
        [ -n "$version" ] || fail "not using the system's packages: there is no $package."
        reason=$(check_version $name "$version") || fail "not using the system's packages: $reason."
    done
    say "installing Debian's ${debian_packages[*]} (about a minute)"
    "${apt[@]}" install -y --no-install-recommends "${debian_packages[@]}" >/dev/null
    pythons=(/usr/bin/python3)
    route_existing
}

route_conda() {
    local conda packages reason
    # Where these are shell functions, only the variables lead to the programs.
    for conda in "${MAMBA_EXE:-}" micromamba mamba "${CONDA_EXE:-}" conda; do
        conda=$(type -P "$conda") && break
    done || fail "not using conda-forge: there is no micromamba, mamba or conda."
    say "installing PETSc and Open MPI from conda-forge with $conda (a minute or two)"
    # `env create` would add the channels of the user's own settings.
    read -ra packages <<<"$(sed -n '/^dependencies:/,$ s/^  - //p' environment.yml | tr '\n' ' ')"
    rm -rf "$venv"
    mkdir "$venv"
    "$conda" create --yes --quiet --prefix "$venv/conda" --override-channels --channel conda-forge "${packages[@]}" \
        >"$venv/conda.log" 2>&1 || fail "not using conda-forge: $conda failed."$'\n'"$(tail -n 15 "$venv/conda.log")"
    python=$venv/conda/bin/python
    export PYTHONNOUSERSITE=1 # What is in ~/.local was not built for these libraries.
    reason=$(check_libraries "$python") || fail "not using conda-forge: $reason."
    build_on_python
}

# PETSc needs a BLAS under the usual names; PyPI's OpenBLAS exports them with a prefix.
link_openblas() {
    pip_install scipy-openblas32
    local folder library
    folder=$("$venv/bin/python" -c 'import scipy_openblas32 as blas; print(blas.get_lib_dir())')
    library=$(echo "$folder"/libscipy_openblas*.so)
    nm -D --defined-only "$library" | sed -nE 's/.* T scipy_([a-z0-9]+_)$/\1/p' |
        sed 's/.*/void scipy_&(void); static void *find_&(void) { return scipy_&; } void &(void) __attribute__((ifunc("find_&")));/' |
        cc -x c - -x none -shared -fPIC -o "$venv/lib/libplainblas.so" "$library" -Wl,-rpath,"$folder"
}

route_pypi() {
    local reason
    python=${pythons[0]:-}
    [ -n "$python" ] || fail "not building PETSc: there is no python3. Install one, or set PYTHON."
    reason=$(check_python "$python") || fail "not building PETSc for $python: $reason. Set PYTHON to a newer one."
    command -v cc >/dev/null || fail "not building PETSc: there is no C compiler 'cc'. Install gcc."
    [[ $venv != *[[:space:]]* ]] || fail "not building PETSc: that cannot be done in a path with spaces. Move the checkout."
    say "building PETSc from PyPI for $python (10 to 20 minutes, once)"
    make_venv --clear
    : >"$venv/constraints.txt"
    unset PETSC_DIR PETSC_ARCH
    export PATH=$venv/bin:$PATH
    if echo '#include <mpi.h>' | mpicc -x c -c - -o /dev/null 2>/dev/null; then
        say "using the MPI of $(command -v mpicc)"
        pip_install --no-cache-dir --no-binary mpi4py mpi4py
    else
        say "found no working mpicc: installing MPICH from PyPI"
        pip_install mpich mpi4py
    fi
    if [ -z "${PETSC_CONFIGURE_OPTIONS:-}" ]; then
        export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-cuda=0 --with-x=0 COPTFLAGS=-O3"
        if [ "$(uname)" = Linux ]; then
            link_openblas
            PETSC_CONFIGURE_OPTIONS+=" --with-blaslapack-lib=$venv/lib/libplainblas.so"
        fi
    fi
    # A cached wheel would point into another checkout, and an isolated build would compile PETSc twice.
    pip_install --upgrade setuptools wheel cython patchelf numba
    say "compiling PETSc"
    pip_install --no-cache-dir --no-build-isolation petsc
    say "compiling petsc4py"
    pip_install --no-cache-dir --no-build-isolation petsc4py
    reason=$(check_libraries "$venv/bin/python") || fail "not using this build: $reason. See PETSC_CONFIGURE_OPTIONS."
    echo "pypi unfinished" >"$venv/ready" # so that no later failure costs another build
}

take_first_route() {
    local name folder folders pythons=() code
    for name in "${PYTHON:-python3}" "${PYTHON:-/usr/bin/python3}"; do
        name=$(command -v "$name") && [[ $name != "$venv"/* && $name != "${pythons[0]:-}" ]] && pythons+=("$name")
    done
    [[ -z ${PYTHON:-} || ${#pythons[@]} = 1 ]] || fail "PYTHON is '$PYTHON'. Name an interpreter outside .venv."
    IFS=: read -ra folders <<<"${PYTHONPATH:-}"
    for route in "${routes[@]}"; do
        for folder in "${folders[@]}"; do
            [[ $route = existing || ! -d $folder/petsc4py ]] ||
                fail "the petsc4py in $folder would hide any other. Unload its module, or take it out of PYTHONPATH."
        done
        # As the condition of an `if`, the subshell would go on after a command that fails.
        set +e
        (set -e; "route_$route"; install_parrecov)
        code=$?
        set -e
        [ $code != 0 ] || return 0
        [ $code = $explained ] || say "the route '$route' failed with the error above." >&2
    done
    fail "found no way to get PETSc (tried: ${routes[*]}). The lines above say why, and docs/clusters.md has recipes."
}

# ---- Keep the .venv that is there, or make one.

if [ "${ROUTE:-auto}" != auto ]; then
    [[ " ${routes[*]} " = *" $ROUTE "* ]] || fail "ROUTE is '$ROUTE'. Use existing, debian, conda or pypi."
    routes=("$ROUTE")
fi
read -r route built_stamp built_extras 2>/dev/null <"$venv/ready" || route=none
if [[ " ${routes[*]} " != *" $route "* || ($built_stamp = unfinished && $route != pypi) ]]; then
    take_first_route
elif [ "$built_stamp" != "$stamp" ] || ! has_petsc4py "$venv/bin/python"; then
    # Jobs may be running from this .venv, and only a module may be missing, so it is not replaced unasked.
    reason=$(check_libraries "$venv/bin/python") ||
        fail "the .venv cannot serve: $reason. Load the modules that it was made with, or remove it to get a new one."
    install_parrecov
else
    for extra in "$@"; do
        if [[ " $built_extras " != *" $extra "* ]]; then
            read -ra extras <<<"$built_extras $extra"
            built_extras=${extras[*]}
            install_parrecov
        fi
    done
    say ".venv is ready"
    exit
fi

say "checking that two ranks start and share one MPI"
# shellcheck disable=SC1091
. "$venv/bin/activate"
diagnosis=$(parrecov doctor) || fail "the .venv is made, but 'parrecov doctor' finds a fault:"$'\n'"$diagnosis"
say "done. Use it with: . .venv/bin/activate"
