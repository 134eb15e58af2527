#!/usr/bin/env bash
# Create a virtual environment with holstein_hpc, MPI, and PETSc and SLEPc unless they would have to be built.
# Usage: scripts/setup.sh VENV [auto|existing|debian|source|none] [with-petsc]
set -euo pipefail
cd "$(dirname "$0")/.."
link=$(realpath -ms "$1")
venv=$(realpath -m "$1")
route=${2:-auto}
needs_petsc=${3:-}

# The environment that is about to be replaced must not pass for the site's Python or MPI.
PATH=$(tr : '\n' <<<"$PATH" | while read -r folder; do
    [ "$(realpath -m "${folder:-.}")" = "$venv/bin" ] || echo "$folder"
done | paste -sd :)
python=$(command -v "${PYTHON:-python3}")
launcher=$(command -v mpirun || true)

# Set-up again keeps what it chose before, even if the site's modules are not loaded now.
if [ "$route" = auto ] && [ -f "$venv/.route" ]; then
    { read -r earlier; read -r earlier_python; read -r earlier_launcher; } <"$venv/.route"
    if [ "$earlier" != none ]; then route=$earlier python=$earlier_python launcher=$earlier_launcher; fi
fi

can_use_apt() { [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; }

apt_install() {
    dpkg -s "$@" >/dev/null 2>&1 && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

pip_install() { "$venv/bin/python" -m pip install --quiet "$@"; }

site_packages() { "$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

# Bindings compiled against NumPy 1 do not load under NumPy 2.
numpy_of_bindings() {
    "$1" -c 'import numpy; print("numpy<2" if numpy.__version__.startswith("1.") else "numpy")'
}

link_launcher() {
    cat >"$venv/bin/mpirun" <<EOF
#!/bin/bash
# The launcher of this environment's MPI library. The settings concern Open MPI only.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
case "\$*" in
    *"holstein run "* | *"holstein_hpc run "*) exec $(printf %q "$venv/bin/python") -m holstein_hpc launch $(printf %q "$1") "\$@" ;;
esac
exec $(printf %q "$1") "\$@"
EOF
    chmod +x "$venv/bin/mpirun"
}

has_petsc() { "$1" -c 'import mpi4py, petsc4py, slepc4py' 2>/dev/null; }

use_existing() {
    has_petsc "$python" || { echo "$python lacks mpi4py, petsc4py or slepc4py. Load the site's modules." >&2; exit 1; }
    "$python" -m venv --clear --system-site-packages "$venv"
    # The bindings may live in another virtual environment, which a new one does not inherit.
    "$python" - >"$(site_packages)/petsc.pth" <<'EOF'
import pathlib, sys, mpi4py, petsc4py, slepc4py
for module in (mpi4py, petsc4py, slepc4py):
    print(pathlib.Path(module.__file__).parent.parent)
# A wheel of mpi4py seeks its MPI library in the running environment, so name that of the old one.
for library in sorted(pathlib.Path(sys.prefix, "lib").glob("libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
EOF
    if [ -n "$launcher" ]; then link_launcher "$launcher"; fi
    pip_install -e '.[dev]' "$(numpy_of_bindings "$python")"
}

use_debian() {
    apt_install python3-venv python3-petsc4py-64-real python3-slepc4py-64-real python3-mpi4py openmpi-bin
    /usr/bin/python3 -m venv --clear --system-site-packages "$venv"
    dpkg-query -W -f '${Package}\n' 'python3-petsc4py-64-real*' 'python3-slepc4py-64-real*' |
        xargs dpkg -L | sed -n -E 's#/(petsc|slepc)4py/__init__\.py$##p' >"$(site_packages)/petsc.pth"
    link_launcher /usr/bin/mpirun.openmpi
    pip_install -e '.[dev]' "$(numpy_of_bindings /usr/bin/python3)"
}

build_from_source() {
    if can_use_apt; then apt_install build-essential libopenblas-dev python3-venv python3-dev; fi
    command -v cc >/dev/null || { echo "Building PETSc needs a C compiler and a BLAS library." >&2; exit 1; }
    echo "Building PETSc and SLEPc takes 15 to 30 minutes."
    if [[ $venv = *[[:space:]]* ]]; then  # PETSc's build cannot cope with that, so link to another place
        venv=${XDG_CACHE_HOME:-$HOME/.cache}/holstein_hpc/venv-$(cksum <<<"$link" | cut -d ' ' -f 1)
        [[ $venv != *[[:space:]]* ]] || { echo "Set XDG_CACHE_HOME to a folder with no space in its path." >&2; exit 1; }
        if [ -f "$link/pyvenv.cfg" ] || [ -L "$link" ]; then rm -r "$link"; fi
        mkdir -p "$venv"
        ln -sT "$venv" "$link"
    fi
    if [[ ${TMPDIR:-} = *[[:space:]]* ]]; then export TMPDIR=/tmp; fi
    "$python" -m venv --clear "$venv"
    export PATH="$venv/bin:$PATH"
    export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-debugging=0 --with-x=0 --with-64-bit-indices=1 COPTFLAGS=-O2"
    pip_install --upgrade pip setuptools wheel
    pip_install mpich mpi4py cython numpy patchelf
    for library in petsc slepc; do
        pip_install --no-build-isolation "$library"
        # Python's own -O3 -g makes the bindings take ten times as long and 7 GB to compile.
        CFLAGS="-O1 -g0" pip_install --no-build-isolation "${library}4py"
    done
    pip_install -e '.[dev]'
}

without_petsc() {
    "$python" -m venv --clear "$venv"
    pip_install --no-compile -e '.[mpi]'
}

if [ "$route" = auto ]; then
    if has_petsc "$python"; then
        route=existing
    elif can_use_apt; then
        route=debian
    else
        route=none
    fi
fi
if [ "$route" = none ] && [ -n "$needs_petsc" ]; then route=source; fi
echo "Setting up $link (PETSc: $route)"
case $route in
    existing) use_existing ;;
    debian) use_debian ;;
    source) build_from_source ;;
    none) without_petsc ;;
    *) echo "Unknown route '$route': use auto, existing, debian, source or none." >&2; exit 2 ;;
esac
printf '%s\n' "$route" "$python" "$launcher" >"$venv/.route"
if [ "$route" = none ]; then
    echo "Ready, without PETSc. To share one sector among ranks, add it with: make setup PETSC=source"
else
    "$venv/bin/python" -c 'from petsc4py import PETSc; from slepc4py import SLEPc; print("PETSc", *PETSc.Sys.getVersion(), "is ready")'
    touch "$venv/.petsc"
fi
touch "$venv/.ready"
