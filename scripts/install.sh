#!/usr/bin/env bash
# Installs whatever fdal lacks and prints the Python that runs it. Progress goes to standard error.
#
# A Python that already has a recent enough Firedrake is used as it is. Otherwise PETSc and Firedrake are built into $FDAL_ENV from
# Debian's packages and PyPI. Finished steps are skipped, so a stopped run can be repeated.
#
# With --browser it also installs what only the tests need: Chromium, in which they open the report's pages, and
# iproute2, with which they make hosts.
set -euo pipefail

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0
NUMPY="numpy<2.5" # With the type stubs of 2.6, `make lint` does not end in minutes.

# No hypre: Debian 12's 2.26 does not compile with PETSc 3.26.
DEBIAN_PACKAGES=(build-essential gfortran python3-dev python3-venv ca-certificates cmake ninja-build patchelf
    pkg-config openmpi-bin libopenmpi-dev libhwloc-dev libopenblas-dev libhdf5-openmpi-dev libmumps-dev
    libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev zlib1g-dev)
# What Gmsh's Python library links against, though it opens no window.
GMSH_PACKAGES=(libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 libxinerama1
    libgomp1)
BROWSER_PACKAGES=(chromium fonts-dejavu-core)

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${FDAL_ENV:-$HOME/.cache/fdal/env}
log=$venv.log
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

say() { echo "fdal install: $*" >&2; }
fail() { say "$*"; exit 1; }
pip() { "$python" -m pip "$@"; }

# Prints those of the requirements (name, name==version or name>=version) that $python does not meet.
missing() {
    "$python" - "$@" <<'PYTHON'
import importlib.metadata, re, sys
def numbers(version):
    return [int(number) for number in re.findall(r"\d+", version)]
for requirement in sys.argv[1:]:
    name, relation, version = re.fullmatch(r"([\w.-]+)(==|>=|)([\d.]*)", requirement).groups()
    try:
        found = importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        found = None
    if found is None or (found != version if relation == "==" else numbers(found) < numbers(version)):
        print(requirement)
PYTHON
}

# listed SECTION KEY: prints those requirements of setup.cfg.
listed() {
    "$python" -c 'import configparser, sys
setup = configparser.ConfigParser()
setup.read(sys.argv[1])
print(*setup[sys.argv[2]][sys.argv[3]].split())' "$checkout/setup.cfg" "$@"
}

# step TITLE COMMAND...: runs the command into the log, with a sign of life every half minute.
step() {
    local title=$1 start=$SECONDS status=0
    shift
    say "$title"
    (
        trap 'kill $! 2>/dev/null; exit' TERM
        while kill -0 $$ 2>/dev/null; do sleep 30 & wait $!; say "  still working, $((SECONDS - start)) s"; done
    ) >/dev/null 9>&- &
    local ticker=$!
    "$@" >>"$log" 2>&1 || status=$?
    kill "$ticker" 2>/dev/null || true
    if ((status)); then
        tail -n 30 "$log" >&2
        fail "failed: $title. The whole log is $log. Run the same command again to go on from this step."
    fi
}

# need TITLE "REQUIREMENTS" [PIP OPTION...]
need() {
    local title=$1 wanted unmet lacking
    read -ra wanted <<<"$2"
    shift 2
    unmet=$(missing "${wanted[@]}")
    mapfile -t lacking <<<"$unmet"
    [[ -z $unmet ]] || step "$title" pip install "$@" "${lacking[@]}"
}

require_debian() {
    local release
    release=$(. /etc/os-release 2>/dev/null && echo "$ID ${VERSION_ID:-}") || release=$(uname -s)
    case $release in
        "debian 12" | "debian 13") ;;
        *) fail "this installer builds Firedrake on Debian 12 and 13 only, and this is $release.
Install Firedrake ${FIREDRAKE_VERSION%.*} as https://www.firedrakeproject.org/install.html describes (or load your
cluster's module), activate it so that 'python3 -c \"import firedrake\"' works, and run the same command again." ;;
    esac
}

# Whether Debian's packages can be installed without asking anyone.
may_install() { command -v apt-get >/dev/null && { ((!EUID)) || sudo -n true 2>/dev/null; }; }

debian_packages() {
    local package lacking=() sudo=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || lacking+=("$package")
    done
    ((${#lacking[@]})) || return 0
    if ((EUID)); then
        command -v sudo >/dev/null || fail "sudo is missing. Ask an administrator to run: apt-get install ${lacking[*]}"
        sudo=(sudo)
        sudo true
    fi
    step "Debian's package lists" "${sudo[@]}" apt-get update -q
    step "Debian's packages: ${lacking[*]}" "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qy --no-install-recommends "${lacking[@]}"
}

build_firedrake() {
    say "building Firedrake $FIREDRAKE_VERSION in $venv, about 20 minutes on two cores (log: $log)"
    require_debian
    debian_packages "${DEBIAN_PACKAGES[@]}" "${GMSH_PACKAGES[@]}"
    unset PETSC_DIR PETSC_ARCH
    "$python" -m pip --version &>/dev/null || step "a virtual environment" python3 -m venv "$venv"
    step "build tools" pip install -U pip "setuptools>=77.0.3" wheel "Cython>=3.0" "$NUMPY" pybind11 pkgconfig \
        scikit-build-core

    local lib cores
    cores=$(env -u OMP_NUM_THREADS nproc) # nproc would answer with that variable, which the Makefile sets to 1.
    lib=/usr/lib/$(gcc -print-multiarch)
    export PETSC_CONFIGURE_OPTIONS="--with-debugging=0 --with-fortran-bindings=0 --with-x=0 --with-make-np=$cores
        COPTFLAGS=-O2 CXXOPTFLAGS=-O2 FOPTFLAGS=-O2 --with-blaslapack-lib=-lopenblas --with-zlib=1 --with-metis=1
        --with-hdf5-include=/usr/include/hdf5/openmpi
        --with-hdf5-lib=[$lib/hdf5/openmpi/libhdf5_hl.so,$lib/hdf5/openmpi/libhdf5.so]
        --with-scalapack-lib=-lscalapack-openmpi --with-mumps-include=/usr/include
        --with-mumps-lib=[libdmumps.so,libsmumps.so,libzmumps.so,libcmumps.so,libmumps_common.so,libpord.so]
        --with-ptscotch-include=/usr/include/scotch
        --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]
        --with-suitesparse-include=/usr/include/suitesparse
        --with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libamd.so,libsuitesparseconfig.so]"
    # These link against this machine's MPI and this environment's PETSc, so no cached wheel will do. Build isolation
    # would compile PETSc again for each, and an old mpi4py for h5py.
    local here=(--no-build-isolation --no-cache-dir)
    need "PETSc $PETSC_VERSION (the long step)" "petsc==$PETSC_VERSION" -v "${here[@]}"
    need "petsc4py" "petsc4py==$PETSC_VERSION" "${here[@]}"
    need "Firedrake's build dependencies" "$(listed fdal with_firedrake) petsctools firedrake-rtree rtree"
    need "libsupermesh" libsupermesh
    CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi need "parallel h5py" h5py "${here[@]}" --no-binary h5py
    CC=mpicc CXX=mpicxx need "Firedrake" "firedrake==$FIREDRAKE_VERSION" "${here[@]}" --no-deps
    step "Firedrake's dependencies" pip install "firedrake==$FIREDRAKE_VERSION"
    step "a check that Firedrake imports" "$python" -c "import firedrake"
}

mkdir -p "$(dirname "$venv")"
if command -v flock >/dev/null; then
    exec 9>"$venv.lock"
    flock -n 9 || { say "waiting for another install into $venv"; flock 9; }
fi

has_firedrake='import importlib.util, os, sys
sys.exit(not importlib.util.find_spec("firedrake") or os.path.realpath(sys.prefix) == os.path.realpath(sys.argv[1]))'
if python3 -c "$has_firedrake" "$venv" 2>/dev/null; then
    python=$(command -v python3)
    found=$("$python" -c 'import importlib.metadata; print(importlib.metadata.version("firedrake"))' 2>/dev/null) ||
        found=$FIREDRAKE_VERSION # A source tree may have no version to ask for.
    needed=${FIREDRAKE_VERSION%.*}
    printf '%s\n' "$needed" "$found" | sort -CV || fail "fdal needs Firedrake $needed or later, and $python has $found.
Upgrade it, or leave its environment and run the same command again, which then builds one in $venv."
else
    python=$venv/bin/python
    stamp=$venv/built-firedrake-$FIREDRAKE_VERSION-petsc-$PETSC_VERSION
    [[ -e $stamp && -x $python ]] || { build_firedrake; touch "$stamp"; }
fi

read -ra linked <<<"$(listed fdal with_firedrake)"
unmet=$(missing "${linked[@]}")
[[ -z $unmet ]] || fail "fdal needs $unmet, which $python lacks. It must be built with the same MPI as Firedrake, so
it is left for you to install. Then run the same command again."
need "fdal's own requirements" "$(listed options install_requires) $(listed options.extras_require dev)"
# Only CAD files need Gmsh, so a machine on which its libraries cannot be installed still runs the rest.
if ! "$python" -c "import gmsh" 2>/dev/null; then
    if may_install; then
        debian_packages "${GMSH_PACKAGES[@]}"
    else
        say "for CAD files, Gmsh needs these libraries (by Debian's names): ${GMSH_PACKAGES[*]}"
    fi
fi
if [[ ${1:-} == --browser ]] && ! PATH=$PATH:/usr/sbin command -v ip >/dev/null && may_install; then
    debian_packages iproute2 # Without it, that test is skipped.
fi
if [[ ${1:-} == --browser ]] && ! command -v "${FDAL_BROWSER:-chromium}" >/dev/null; then
    [[ -z ${FDAL_BROWSER:-} ]] && command -v apt-get >/dev/null ||
        fail "the tests need Chromium. Install it, or set FDAL_BROWSER to the path of Chromium or Chrome."
    debian_packages "${BROWSER_PACKAGES[@]}"
fi
echo "$python"
