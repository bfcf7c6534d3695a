#!/usr/bin/env bash
# Checks for cargo, and installs those of the named Debian packages that are missing.
# On a system without apt, it names what is missing and fails.
set -euo pipefail

if ! command -v cargo >/dev/null; then
    echo "cargo is missing: install Rust 1.95 or later, as https://rustup.rs describes" >&2
    exit 2
fi

# The names that a package has in other releases of Debian and Ubuntu.
declare -A renamed=(
    [libmimalloc2.0]="libmimalloc3"
    [libtcmalloc-minimal4]="libtcmalloc-minimal4t64"
)

# The programs and libraries that we use from a package, unless that is one program of its name.
declare -A contents=(
    [binutils]="objdump"
    [build-essential]="gcc g++ make"
    [default-jdk-headless]="java javac"
    [dpkg]="dpkg-deb"
    [libjemalloc2]="libjemalloc.so"
    [libmimalloc2.0]="libmimalloc.so"
    [libtcmalloc-minimal4]="libtcmalloc_minimal.so"
    [nodejs]="node"
    [python3-venv]="python3"
    [xz-utils]="xz"
)

exists() {
    case $1 in
    lib*.so) PATH=$PATH:/sbin ldconfig -p | grep -F "$1" >/dev/null ;;
    *) type -P "$1" >/dev/null ;;
    esac
}

is_installed() { [[ $(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null) == installed ]]; }
is_on_offer() { apt-cache show "$1" 2>/dev/null | grep '^Filename:' >/dev/null; }

# first_name TEST PACKAGE prints the first of the package's names that passes the test.
first_name() {
    for name in $2 ${renamed[$2]-}; do
        if "$1" "$name"; then echo "$name" && return; fi
    done
    return 1
}

missing=()
if ! exists apt-get || ! exists dpkg-query; then
    for package in "$@"; do
        for part in ${contents[$package]-$package}; do
            exists "$part" || missing+=("$part")
        done
    done
    ((${#missing[@]})) || exit 0
    echo "missing: ${missing[*]}" >&2
    echo "Install them with this system's package manager, then run this again." >&2
    exit 2
fi

for package in "$@"; do
    first_name is_installed "$package" >/dev/null || missing+=("$package")
done
((${#missing[@]})) || exit 0

as_root=()
((EUID == 0)) || as_root=(sudo)
echo "installing ${missing[*]}" >&2
"${as_root[@]}" apt-get update -qq >&2
names=()
for package in "${missing[@]}"; do
    names+=("$(first_name is_on_offer "$package" || echo "$package")")
done
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${names[@]}" >&2
