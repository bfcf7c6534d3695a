#!/usr/bin/env bash
# Tests on other releases of Debian, in chroots under $TRACEMALLOC_SYSTEMS. It needs root.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
systems=${TRACEMALLOC_SYSTEMS:-/var/tmp/tracemalloc-systems}

usage() {
    cat >&2 <<END
usage: tools/test-systems.sh [--skip STEP]... [--step STEP | --only PATTERN]

  packages  runs the packaged binaries on glibc 2.31, 2.41 and 2.43
  arm       builds the packages for aarch64, and tests them under qemu: programs alone, and
            then whole systems with pages of 4 and 16 KiB
  build     checks every target on Debian 13's newest Rust, and allows no warning
  query     the same for query/, which is slow
  readme    runs examples/demo.sh and tools/test.sh on Debian 13, which is slow

--only runs just those checks of the packages whose names match, such as 'sid replay'.
END
    exit 2
}

step_packages() {
    tools/systems/make.sh bullseye trixie sid
    DIST=$work/dist tools/package.sh >/dev/null
    (cd tools && /usr/bin/python3 -B -m systems "$work" "$only")
}

step_arm() {
    tools/systems/make.sh arm64
    on_newest_rust env ARCH=aarch64 tools/package.sh
    mkdir "$work/arm"
    tar -xf "$systems"/checkout/dist/tracemalloc-[0-9]*-aarch64-linux.tar.gz -C "$work/arm" --strip-components=1
    tools/systems/arm/programs.sh "$work/arm"
    tools/systems/arm/boot.sh "$work/arm"
}

step_build() {
    on_newest_rust cargo check --locked --workspace --all-targets
    on_newest_rust cargo check --locked --workspace --all-targets --manifest-path fuzz/Cargo.toml
}

step_query() {
    on_newest_rust cargo check --locked --workspace --all-targets --manifest-path query/Cargo.toml
}

step_readme() {
    on_newest_rust examples/demo.sh
    on_newest_rust tools/test.sh
}

# Runs a command in a copy of the checkout on Debian 13, and fails if the compiler warns.
on_newest_rust() {
    local copy=$systems/checkout cargo_home=${CARGO_HOME:-$HOME/.cargo} settings=()
    tools/systems/make.sh trixie
    for workspace in . fuzz query; do
        cargo fetch --quiet --locked --manifest-path "$workspace/Cargo.toml"
    done
    mkdir -p "$copy"
    git ls-files --cached --others --exclude-standard >"$work/files"
    find "$copy" -mindepth 1 -maxdepth 1 ! -name target -exec rm -rf {} +
    tar -c --ignore-failed-read -T "$work/files" | tar -x -C "$copy"

    # A copy, since installing a package in the chroot can rewrite the folder that it comes from.
    cp "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" "$copy/certificates.crt"

    # A check runs nothing, so it needs neither optimisation nor libraries to carry.
    [[ $1 != cargo ]] ||
        settings=(CARGO_TARGET_DIR=target/check CARGO_PROFILE_DEV_OPT_LEVEL=0 CARRIED_{,TRIM_,CLOCK_}LIBRARY=/dev/null)
    (cd "$copy" && SHARE=$cargo_home "$checkout/tools/systems/enter.sh" trixie \
        env CARGO_HOME="$cargo_home" CARGO_NET_OFFLINE=true PIP_CERT="$copy/certificates.crt" \
        "${settings[@]}" timeout 3600 "$@") 2>&1 |
        tee "$work/log"
    if grep '^warning' "$work/log" >&2; then
        echo "the compiler warns in: $*" >&2
        exit 1
    fi
}

steps=" packages arm build query readme "
only=
while (($#)); do
    (($# >= 2)) || usage
    case $1 in
    --skip) if [[ $steps == *" $2 "* ]]; then steps=${steps/ $2 / }; else usage; fi ;;
    --step) if [[ $steps == *" $2 "* ]]; then steps=" $2 "; else usage; fi ;;
    --only) steps=" packages " only=$2 ;;
    *) usage ;;
    esac
    shift 2
done
((EUID == 0)) || { echo "chroots need root: run this with sudo" >&2; exit 2; }

tools/need.sh git python3
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
for step in $steps; do
    "step_$step"
    echo "$step: ok"
done
