#!/usr/bin/env bash
# Checks that programs written against a release still compile with today's library crates.
# For each tests/released/api/COMMIT.rs it compiles that file, and that commit's tests and examples.
# --record writes such a file for the commit that is checked out, which is a step of each release.
#
# cargo-semver-checks does not fit: it counts a path that becomes #[doc(hidden)] as removed.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ $* == "" || $* == --record ]] || { echo "usage: tools/test-api.sh [--record]" >&2; exit 2; }
tools/need.sh build-essential git python3

checkout=$PWD
# Nothing is run, so `analyze` needs no libraries to carry and nothing is optimised.
export CARGO_TARGET_DIR=$checkout/target/api CARRIED_{,TRIM_,CLOCK_}LIBRARY=/dev/null CARGO_PROFILE_DEV_OPT_LEVEL=0

if [[ $* == --record ]]; then
    rm -rf "$CARGO_TARGET_DIR/doc"
    RUSTC_BOOTSTRAP=1 RUSTDOCFLAGS="-Zunstable-options --output-format json" \
        cargo doc --quiet --locked --no-deps --lib --workspace \
        --exclude=tracemalloc-{clock,preload,tests,trim}
    (cd tools && python3 -B -m api "$CARGO_TARGET_DIR"/doc/*.json) >"tests/released/api/$(git rev-parse --short HEAD).rs"
fi

for uses in tests/released/api/*.rs; do
    release=$(basename "$uses" .rs)
    old=$CARGO_TARGET_DIR/$release
    rm -rf "$old" && mkdir -p "$old"
    git archive "$release" | tar -x -C "$old"
    cp Cargo.lock "$old"

    # Each old crate keeps its tests, examples and dependencies, under a library that is today's.
    for manifest in $(git ls-tree -r --name-only "$release" | grep '/Cargo.toml$'); do
        crate=$old/${manifest%/*}
        name=$(sed -n '0,/^name/s/^name = "\(.*\)"/\1/p' "$old/$manifest")
        [[ $name && -e $crate/src/lib.rs ]] || continue
        grep -qE '^(publish = false|crate-type)' "$old/$manifest" && continue
        today=$(cargo pkgid --locked "$name" | sed 's,^path+file://,,; s,#.*,,')
        echo 'pub use today::*;' >"$crate/src/lib.rs"
        rm -f "$crate/build.rs"
        sed -i 's/^version.workspace = true/version = "0.0.0"/' "$old/$manifest"
        printf '\n[dependencies.today]\npackage = "%s"\npath = "%s"\n' "$name" "$today" >>"$old/$manifest"
    done

    # The analyzer depends on the crates whose types the public items mention.
    cp "$uses" "$old/analyzer/examples/every_item.rs"
    echo 'fn main() {}' >>"$old/analyzer/examples/every_item.rs"
    printf '\n[dev-dependencies.tracemalloc-unwind]\nworkspace = true\n' >>"$old/analyzer/Cargo.toml"
    # The released tracer does not compile on Rust 1.99, whatever it is built against.
    cargo check --quiet --keep-going --manifest-path "$old/Cargo.toml" \
        --workspace --exclude tracemalloc-preload --all-targets
    echo "programs written against $release compile"
done
