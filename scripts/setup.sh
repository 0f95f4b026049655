#!/usr/bin/env bash
# Makes .venv/ with parrecov, PETSc and an MPI. Run it through `make setup`.
#   ROUTE=existing|debian|pypi   where PETSc comes from (default: the first that is possible)
#   PYTHON=/path/to/python       the interpreter to build on
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$PWD/.venv
route=${ROUTE:-auto}
debian_packages=(python3-petsc4py python3-mpi4py python3-h5py-mpi openmpi-bin python3-venv)

say() { printf 'setup: %s\n' "$*"; }
fail() { say "$*" >&2; exit 1; }
pip_install() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }

# Without its recommended packages, Debian's petsc4py is found only through PETSC_DIR.
debian_petsc_dir() {
    local found
    for found in /usr/lib/petscdir/petsc*/*-real; do
        [ -d "$found/lib/python3/dist-packages/petsc4py" ] && echo "$found"
    done | sort -V | tail -n 1
}

has_petsc4py() { "$1" -c 'import petsc4py' 2>/dev/null; }

# Sets $python to an interpreter that imports petsc4py, if there is one.
find_petsc4py() {
    for python in ${PYTHON:-python3 /usr/bin/python3}; do
        python=$(command -v "$python") || continue
        [[ $python != "$venv"/* ]] || continue
        has_petsc4py "$python" && return
        if [ "$python" = /usr/bin/python3 ] && PETSC_DIR=$(debian_petsc_dir || true) has_petsc4py "$python"; then
            PETSC_DIR=$(debian_petsc_dir || true)
            export PETSC_DIR
            return
        fi
    done
    return 1
}

may_use_apt() { command -v apt-get >/dev/null && { [ "$(id -u)" = 0 ] || sudo -n true 2>/dev/null; }; }

install_debian_packages() {
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    [ "$(id -u)" = 0 ] || apt=(sudo -n "${apt[@]}")
    say "installing Debian's ${debian_packages[*]} (about a minute)"
    "${apt[@]}" update
    "${apt[@]}" install -y --no-install-recommends "${debian_packages[@]}" >/dev/null
}

make_venv() {
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 10))' ||
        fail "$python is older than Python 3.10. Name a newer one: make setup PYTHON=/path/to/python"
    if "$python" -c 'import ensurepip' 2>/dev/null; then
        "$python" -m venv --clear "$@" "$venv"
    else
        "$python" -m venv --clear --without-pip "$@" "$venv"
        "$python" -m pip --python "$venv/bin/python" install --quiet --ignore-installed pip ||
            fail "$python has neither ensurepip nor a recent pip. Install python3-venv, or set PYTHON."
    fi
}

use_existing() {
    say "using the petsc4py of $python"
    make_venv --system-site-packages
    # The host may be a virtual environment itself, or find its libraries through PETSC_DIR or PYTHONPATH.
    # Its compiled libraries were built against its numpy, so pip must leave all of them alone.
    "$python" - "$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')" "$venv" <<'PYTHON'
import importlib.util, pathlib, sys
import numpy
specs = filter(None, map(importlib.util.find_spec, ["petsc4py", "mpi4py", "numpy", "h5py"]))
folders = dict.fromkeys(str(pathlib.Path(spec.origin).parents[1]) for spec in specs)
pathlib.Path(sys.argv[1], "host.pth").write_text("".join(f"{folder}\n" for folder in folders))
pathlib.Path(sys.argv[2], "constraints.txt").write_text(f"numpy=={numpy.__version__}\n")
PYTHON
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

build_from_pypi() {
    python=$(command -v "${PYTHON:-python3}") || fail "no python3 found. Install Python 3.10 or newer, or set PYTHON."
    [[ $python != "$venv"/* ]] || fail "the .venv to be rebuilt is active. Run 'deactivate', then 'make setup'."
    command -v cc >/dev/null || fail "building PETSc needs a C compiler, and there is no 'cc'. Install gcc."
    [[ $venv != *[[:space:]]* ]] || fail "PETSc cannot be built in a path with spaces. Move the checkout."
    say "building PETSc from PyPI for $python (10 to 20 minutes, once)"
    make_venv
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
}

install_parrecov() {
    say "installing parrecov and its Python dependencies"
    # Debian's h5py and petsc4py have no metadata under those names, and pip would replace them.
    pip_install packaging tomli
    "$venv/bin/python" - >"$venv/requirements.txt" <<'PYTHON'
import importlib.util, tomli
from packaging.requirements import Requirement
with open("pyproject.toml", "rb") as file:
    project = tomli.load(file)["project"]
for line in project["dependencies"] + [line for extra in ("test", "lint") for line in project["optional-dependencies"][extra]]:
    name = Requirement(line).name
    if name not in ("h5py", "mpi4py", "petsc4py") or not importlib.util.find_spec(name):
        print(line)
PYTHON
    pip_install --constraint "$venv/constraints.txt" --requirement "$venv/requirements.txt"
    pip_install --no-deps --editable .
    grep -q OMPI_ALLOW_RUN_AS_ROOT "$venv/bin/activate" && return
    cat >>"$venv/bin/activate" <<'SHELL'

# Let Open MPI run as root (in containers) and with more ranks than cores (in tests).
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
SHELL
}

case $route in auto | existing | debian | pypi) ;; *) fail "ROUTE is '$route'. Use existing, debian or pypi." ;; esac
stamp=$(echo "$PWD" | cat - pyproject.toml | cksum)
read -r built_route built_stamp 2>/dev/null <"$venv/ready" || true
if [[ $route = auto || $route = "${built_route:-}" ]] && [ -n "${built_route:-}" ] && has_petsc4py "$venv/bin/python"; then
    if [ "$built_stamp" = "$stamp" ]; then
        say ".venv is ready"
        exit
    fi
    route=$built_route
elif [[ $route = auto || $route = existing ]] && find_petsc4py; then
    route=existing
    use_existing
elif [ "$route" = existing ]; then
    fail "no Python here imports petsc4py. Load your site's module, set PYTHON, or leave ROUTE unset."
elif [[ $route = auto || $route = debian ]] && may_use_apt; then
    route=debian
    install_debian_packages
    PYTHON=/usr/bin/python3 find_petsc4py || fail "Debian's petsc4py does not import. Try: make setup ROUTE=pypi"
    use_existing
elif [ "$route" = debian ]; then
    fail "installing Debian's packages needs apt-get, and root or sudo without a password. Leave ROUTE unset."
else
    route=pypi
    build_from_pypi
fi
echo "$route unfinished" >"$venv/ready" # so that no later failure costs another build of PETSc
install_parrecov
echo "$route $stamp" >"$venv/ready"

say "checking that two ranks start and share one MPI"
# shellcheck disable=SC1091
. "$venv/bin/activate"
diagnosis=$(parrecov doctor) || fail "the .venv is made, but 'parrecov doctor' finds a fault:"$'\n'"$diagnosis"
say "done. Use it with: . .venv/bin/activate"
