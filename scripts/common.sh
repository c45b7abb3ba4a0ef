# Shared by the set-up scripts: messages, logged steps and system packages.

say() { printf '[stochdg] %s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }

# step STAMP FINGERPRINT DESCRIPTION COMMAND...
# Runs COMMAND unless STAMP already holds FINGERPRINT. The stamp is written last, so an
# interrupted step runs again and a finished one does not.
step() {
    local stamp=$1 fingerprint=$2 description=$3 started=$SECONDS status
    shift 3
    [ "$(cat "$stamp" 2>/dev/null)" = "$fingerprint" ] && return 0
    say "$description"
    rm -f "$stamp"
    # Not `( ... ) || ...`: bash would ignore `set -e` inside the step.
    set +e
    (set -e; "$@") >"$stamp.log" 2>&1
    status=$?
    set -e
    if [ "$status" -ne 0 ]; then
        tail -n 30 "$stamp.log" >&2
        die "that step failed; its log is $stamp.log. Run the same command again to resume."
    fi
    printf '%s' "$fingerprint" >"$stamp"
    say "  done in $((SECONDS - started)) s"
}

# Installs those of the named Debian packages that are missing.
install_system_packages() {
    command -v dpkg-query >/dev/null ||
        die "automatic set-up needs Debian or Ubuntu. Elsewhere, activate a Firedrake 2026.10 environment first."
    local package missing=() as_root=()
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    [ "${#missing[@]}" -eq 0 ] && return 0
    say "Installing system packages (1 to 3 minutes): ${missing[*]}"
    if [ "$(id -u)" -ne 0 ]; then
        command -v sudo >/dev/null || die "ask an administrator to run: apt-get install ${missing[*]}"
        as_root=(sudo)
    fi
    as_root+=(env DEBIAN_FRONTEND=noninteractive)
    # Finishes an installation that was interrupted.
    "${as_root[@]}" dpkg --configure -a >/dev/null
    "${as_root[@]}" apt-get -qq -o DPkg::Lock::Timeout=600 update
    "${as_root[@]}" apt-get -qq -y -o DPkg::Lock::Timeout=600 --no-install-recommends \
        install "${missing[@]}" >/dev/null
}
