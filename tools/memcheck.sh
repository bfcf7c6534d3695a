#!/usr/bin/env bash
# Runs the tests of the heaps and of the trace crate, which has the ring, under Valgrind.
# Any invalid access, use of unwritten memory or definite leak fails it. Arguments go to the tests.
set -euo pipefail
cd "$(dirname "$0")/.."
tools/need.sh build-essential valgrind

# One seed of the random tests keeps the run short.
export HEAP_SEEDS=${HEAP_SEEDS:-1}
# A test that panics on purpose would otherwise spend most of its time reading debug information.
export RUST_BACKTRACE=0
valgrind="valgrind --quiet --error-exitcode=99 --leak-check=full"
valgrind+=" --show-leak-kinds=definite --errors-for-leak-kinds=definite"

# The skipped test reserves 200 GiB of addresses, which is more than Valgrind has.
cargo test --locked --no-fail-fast --tests -p tracemalloc-heaps -p tracemalloc-trace \
    --config "target.'cfg(unix)'.runner = 'timeout 1200 $valgrind'" \
    -- --skip live_heaps_pass_4_gib "$@"
