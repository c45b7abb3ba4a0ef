#!/usr/bin/env bash
# The tests compare the mesh reader with Gmsh, whose wheel links to graphics libraries even when it draws nothing.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"

"$scripts/../.venv/bin/python" -c 'import importlib.util as u; u.find_spec("gmsh") and __import__("gmsh")' 2>/dev/null ||
    install_system_packages libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1

# For the tests of MP4 movies.
command -v ffmpeg >/dev/null || install_system_packages ffmpeg
