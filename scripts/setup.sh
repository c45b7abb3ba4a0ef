#!/usr/bin/env bash
# Leaves .venv/bin/python in the checkout: this checkout's stochdg on top of a Firedrake that is
# either active already or built in the cache.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
source "$scripts/common.sh"
cd "$scripts/.."
exec 8<"$scripts/setup.sh"
flock 8

# Prints the path of the active Python if it has Firedrake and is not a checkout's own .venv.
active_firedrake() {
    python3 - <<'PYTHON' 2>/dev/null
import importlib.metadata, os, sys
version = importlib.metadata.version("firedrake")
origin = os.path.join(sys.prefix, "firedrake-python")
print(version, open(origin).read().strip() if os.path.exists(origin) else sys.executable)
PYTHON
}

if read -r version base < <(active_firedrake) && [[ $version == 2026.10* ]]; then
    constraints=()
else
    [ -z "${version:-}" ] || say "The active Firedrake is $version, but stochdg needs 2026.10, so it uses its own."
    base=$("$scripts/build-firedrake.sh")
    constraints=(--constraint "$scripts/pins.txt")
fi

create_environment() {
    find .venv -mindepth 1 -maxdepth 1 ! -name 'ready*' -exec rm -rf {} +
    "$base" -m venv --without-pip .venv
    echo "$base" >.venv/firedrake-python
    # The name sorts last, so this checkout's packages come before Firedrake's environment.
    "$base" - >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/zz_firedrake.pth" <<'PYTHON'
import os, sys
for folder in sys.path:
    if os.path.basename(folder) in ("site-packages", "dist-packages"):
        print(f"import site; site.addsitedir({folder!r})")
PYTHON
    .venv/bin/python -m ensurepip
    .venv/bin/python -m pip install "${constraints[@]}" --config-settings editable_mode=compat --editable '.[dev]'
}

mkdir -p .venv
step .venv/ready "$PWD $base $(cat setup.cfg pyproject.toml "$scripts/pins.txt" | sha256sum)" \
    "Installing stochdg in .venv, on the Firedrake of $base (1 minute)" create_environment
