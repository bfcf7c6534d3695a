#!/usr/bin/env bash
# Makes the named Debian releases as chroots in $TRACEMALLOC_SYSTEMS, unless they are there. Needs root.
set -euo pipefail
cd "$(dirname "$0")"
systems=${TRACEMALLOC_SYSTEMS:-/var/tmp/tracemalloc-systems}

apt_get() { ./enter.sh "$system" env DEBIAN_FRONTEND=noninteractive apt-get -qq "$@"; }
install() { apt_get install -y --no-install-recommends "$@"; }

furnish_bullseye() {
    apt_get update
    install gcc g++ libjemalloc2 libtcmalloc-minimal4
}

furnish_trixie() {
    sed -n 's/ trixie / trixie-backports /p' "$root/etc/apt/sources.list" >"$root/etc/apt/sources.list.d/backports.list"
    apt_get update
    install gcc g++ libjemalloc2 libtcmalloc-minimal4 libmimalloc3
    install -t trixie-backports rustc cargo
}

# Its packages change daily, so it stays bare and runs what was built in trixie.
furnish_sid() { :; }

for system in "$@"; do
    declare -F "furnish_$system" >/dev/null || { echo "no such system: $system" >&2; exit 2; }
    root=$systems/$system
    [[ ! -e $root/.ready ]] || continue
    echo "making $root" >&2
    mkdir -p "$systems"
    if [[ ! -e $root/.bootstrapped ]]; then
        ../need.sh debootstrap
        rm -rf --one-file-system "$root"
        unshare --mount debootstrap --variant=minbase "$system" "$root" >"$root.log"
        touch "$root/.bootstrapped"
    fi
    cp /etc/hosts /etc/resolv.conf "$root/etc"
    "furnish_$system" >>"$root.log"
    touch "$root/.ready"
done
