#!/usr/bin/env bash
# Installs what the tests need and runs them.
# --all adds the slow parts: Valgrind, the report in Chromium, analyze-query, and every way to install.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ $* == "" || $* == --all ]] || { echo "usage: tools/test.sh [--all]" >&2; exit 2; }

tools/need.sh build-essential curl debuginfod default-jdk-headless gdb heaptrack libjemalloc2 \
    libmimalloc2.0 libtcmalloc-minimal4 perl python3 sqlite3 valgrind xz-utils zstd
command -v node >/dev/null || tools/need.sh nodejs
cargo build --release --locked
# The libraries that `analyze` carries need not be built once more.
built=$(realpath "${CARGO_TARGET_DIR:-target}")/release
TEST_BINARIES=$built CARRIED_LIBRARY=$built/libtracemalloc.so CARRIED_TRIM_LIBRARY=$built/libtracemalloc_trim.so \
    cargo test --workspace --locked --no-fail-fast
examples/ci/run.sh
examples/demo.sh | grep 'measured: .* Switch to jemalloc' >/dev/null
[[ $* == --all ]] || exit 0

tools/memcheck.sh
tools/need.sh chromium git
command -v npm >/dev/null || tools/need.sh nodejs npm
tests/browser/run.sh
cargo test --locked --manifest-path query/Cargo.toml
ANALYZE_QUERY=query/target/debug/analyze-query tools/test-install.sh --query
