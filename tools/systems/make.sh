#!/usr/bin/env bash
# Makes the named Debian releases as chroots in $TRACEMALLOC_SYSTEMS, unless they are there. Needs root.
# `arm64` is Debian 13 for aarch64. boot.sh starts it, and trixie gets the compilers and emulators for it.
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
    # cargo brings a newer libcurl, which only the same curl can use.
    install -t trixie-backports rustc cargo curl
}

# Its packages change daily, so it stays bare and runs what was built in trixie.
furnish_sid() { :; }

furnish_arm64() {
    # Nothing in it can run here, so its packages are only unpacked.
    for package in "$root"/var/cache/apt/archives/*.deb; do
        dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C "$root"
        rm "$package"
    done
    cp "$root/usr/share/base-passwd/passwd.master" "$root/etc/passwd"
    cp "$root/usr/share/base-passwd/group.master" "$root/etc/group"

    ./make.sh trixie
    local system=trixie
    ./enter.sh trixie dpkg --add-architecture arm64
    apt_get update
    install qemu-user qemu-system-arm gcc-aarch64-linux-gnu g++-aarch64-linux-gnu cpio python3-venv
    install -t trixie-backports libstd-rust-dev:arm64
}

bootstrap() {
    local release=$system options=(--variant=minbase)
    if [[ $system == arm64 ]]; then
        local packages=linux-image-arm64,linux-image-arm64-16k,busybox-static,libstdc++6,sqlite3
        packages+=,libjemalloc2,libtcmalloc-minimal4t64,libmimalloc3
        release=trixie options+=(--foreign --arch=arm64 "--include=$packages")
    fi
    unshare --mount debootstrap "${options[@]}" "$release" "$root"
}

for system in "$@"; do
    declare -F "furnish_$system" >/dev/null || { echo "no such system: $system" >&2; exit 2; }
    root=$systems/$system
    [[ ! -e $root/.ready ]] || continue
    echo "making $root" >&2
    mkdir -p "$systems"
    if [[ ! -e $root/.bootstrapped ]]; then
        ../need.sh debootstrap
        rm -rf --one-file-system "$root"
        bootstrap >"$root.log"
        touch "$root/.bootstrapped"
    fi
    cp /etc/hosts /etc/resolv.conf "$root/etc"
    "furnish_$system" >>"$root.log"
    touch "$root/.ready"
done
