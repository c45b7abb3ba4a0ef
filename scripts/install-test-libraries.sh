#!/usr/bin/env bash
# The tests compare the mesh reader with Gmsh, whose wheel links to graphics libraries even when it draws nothing.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"

"$scripts/../.venv/bin/python" -c 'import importlib.util as u; u.find_spec("gmsh") and __import__("gmsh")' 2>/dev/null ||
    install_system_packages libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1

# For the tests of MP4 movies.
command -v ffmpeg >/dev/null || install_system_packages ffmpeg

# For the tests of model.jax() and model.torch(). One environment may have several runs of make.
install_bridges() { .venv/bin/python -m pip install --constraint scripts/pins.txt --requirement tests/requirements.txt; }
cd "$scripts/.."
exec 8<"$scripts/install-test-libraries.sh"
flock 8
step .venv/bridges-ready "$(sha256sum <tests/requirements.txt)" "Installing JAX and PyTorch (1 to 5 minutes)" install_bridges
