#!/usr/bin/env bash
# Installs the packages that `make bench` compares with, in an environment of their own: their
# NumPy need not be the one that Firedrake was built with.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"
cd "$scripts/.."

install_peers() {
    "$(cat .venv/firedrake-python)" -m venv --clear .venv/peers
    .venv/peers/bin/python -m pip install --requirement benchmarks/peers/requirements.txt
}

(step .venv/peers-ready "$(sha256sum <benchmarks/peers/requirements.txt)" \
    "Installing the packages to compare with (1 minute, 1 GB)" install_peers) ||
    say "Going on without them: their rows will be left out."
