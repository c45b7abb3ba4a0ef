#!/usr/bin/env bash
# Builds PETSc and Firedrake into the cache, once per machine, and prints the path of their Python.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"

PETSC_VERSION=3.26.0
FIREDRAKE_VERSION=2026.10.0
# Raise this when a change below must rebuild existing caches.
RECIPE=1

install_system_packages build-essential gfortran git pkg-config zlib1g-dev python3-dev python3-venv \
    libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-ptscotch-dev \
    libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev libhwloc-dev

# The system's Python, because it outlives whichever environment happens to be active.
python=${STOCHDG_PYTHON:-/usr/bin/python3}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    die "Firedrake needs Python 3.11 or later, and $python is older. Set STOCHDG_PYTHON to a newer one."
python_tag=$("$python" -c 'import sys; print("py%d.%d" % sys.version_info[:2])')

cache=${STOCHDG_BUILD_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/stochdg}
root=$cache/firedrake-$FIREDRAKE_VERSION-$python_tag-r$RECIPE
case $root in *[[:space:]]*) die "PETSc cannot be built in '$root'. Set STOCHDG_BUILD_DIR to a path without spaces." ;; esac
mkdir -p "$root/steps"
exec 9>"$root/lock"
flock -n 9 || { say "Waiting for another set-up that is building $root"; flock 9; }

unset PETSC_ARCH PETSC_DIR PYTHONPATH MAKEFLAGS MFLAGS MAKELEVEL
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
pins=$scripts/pins.txt
pip_install() { "$root/venv/bin/python" -m pip install --constraint "$pins" "$@"; }

create_environment() {
    "$python" -m venv --clear "$root/venv"
    pip_install --upgrade pip setuptools wheel
}

configure_petsc() {
    rm -rf "$root/petsc-source"
    mkdir "$root/petsc-source"
    cd "$root/petsc-source"
    "$root/venv/bin/python" -m pip download --no-deps --no-build-isolation "petsc==$PETSC_VERSION"
    tar --strip-components=1 -xf petsc-*.tar.gz
    # PETSc's --download options need the open internet, so its dependencies are Debian's.
    "$python" ./configure --prefix="$root/petsc" \
        --with-cc=mpicc --with-cxx=mpicxx --with-fc=mpif90 --with-fortran-bindings=0 \
        --with-debugging=0 --with-c2html=0 --with-x=0 --with-shared-libraries=1 --with-zlib \
        COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 \
        --with-hdf5-include=/usr/include/hdf5/openmpi \
        --with-hdf5-lib="-L/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi -lhdf5_hl -lhdf5" \
        --with-scalapack-lib=-lscalapack-openmpi \
        --with-ptscotch-include=/usr/include/scotch \
        --with-ptscotch-lib="-lptesmumps -lptscotch -lptscotcherr -lesmumps -lscotch -lscotcherr" \
        --with-mumps-include=/usr/include \
        --with-mumps-lib="-ldmumps_ptscotch -lzmumps_ptscotch -lsmumps_ptscotch -lcmumps_ptscotch -lmumps_common_ptscotch -lpord_ptscotch" \
        --with-suitesparse-include=/usr/include/suitesparse \
        --with-suitesparse-lib="-lspqr -lumfpack -lklu -lcholmod -lbtf -lccolamd -lcolamd -lcamd -lamd -lsuitesparseconfig"
}

compile_petsc() {
    cd "$root/petsc-source"
    # A compiler that was killed leaves an empty object, which make would take for finished.
    find . -name '*.o' -empty -delete
    make MAKE_NP="$(nproc)" all
    make install
}

build_with_mpi() {
    # h5py and petsc4py take four times as long to compile at Python's default -O3 -g.
    export PETSC_DIR=$root/petsc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi
    export CC=mpicc CXX=mpicxx CFLAGS='-O1 -g0' CXXFLAGS='-O1 -g0'
}

install_dependencies() {
    build_with_mpi
    pip_install numpy scipy cython mpi4py pkgconfig pybind11 petsctools rtree firedrake-rtree \
        libsupermesh loopy islpy decorator fenics-ufl firedrake-fiat pyadjoint-ad progress \
        'pytools[siphash]' vtk
}

compile_bindings() {
    build_with_mpi
    # No wheel cache: a wheel of these is tied to the PETSc and HDF5 that it was built with.
    pip_install --no-cache-dir --no-build-isolation --no-deps "petsc4py==$PETSC_VERSION" &
    local petsc4py=$! status=0
    pip_install --no-cache-dir --no-build-isolation --no-deps --no-binary h5py h5py || status=$?
    wait "$petsc4py"
    return "$status"
}

install_firedrake() {
    build_with_mpi
    pip_install --no-cache-dir --no-build-isolation "firedrake[check]==$FIREDRAKE_VERSION"
    env -u PETSC_DIR "$root/venv/bin/python" -c 'import firedrake'
    rm -rf "$root/petsc-source"
}

steps=$root/steps
pinned=$(sha256sum <"$pins")
[ -f "$steps/firedrake" ] ||
    say "Building Firedrake in $root: about 15 minutes on two cores, once per machine. It resumes if interrupted."
step "$steps/venv" done "1/6 Creating a Python environment (10 seconds)" create_environment
step "$steps/configure" done "2/6 Fetching and configuring PETSc $PETSC_VERSION (2 minutes)" configure_petsc
step "$steps/petsc" done "3/6 Compiling PETSc (8 minutes)" compile_petsc
step "$steps/dependencies" "$pinned" "4/6 Installing Firedrake's Python dependencies (1 minute)" install_dependencies
step "$steps/bindings" "$pinned" "5/6 Compiling petsc4py and h5py (3 minutes)" compile_bindings
step "$steps/firedrake" "$pinned" "6/6 Installing Firedrake $FIREDRAKE_VERSION (1 minute)" install_firedrake
echo "$root/venv/bin/python"
