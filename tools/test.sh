#!/usr/bin/env bash
# Installs what the tests need and runs them.
# --all adds the slow parts: the report in Chromium, analyze-query, and every way to install.
set -euo pipefail
cd "$(dirname "$0")/.."
[[ $* == "" || $* == --all ]] || { echo "usage: tools/test.sh [--all]" >&2; exit 2; }

tools/need.sh build-essential curl debuginfod default-jdk-headless gdb heaptrack libjemalloc2 \
    libmimalloc2.0 libtcmalloc-minimal4 perl python3 sqlite3 valgrind xz-utils zstd
command -v node >/dev/null || tools/need.sh nodejs
cargo build --release --locked
cargo test --workspace --locked --no-fail-fast
tools/memcheck.sh
examples/ci/run.sh
examples/demo.sh | grep 'measured: .* Switch to jemalloc' >/dev/null
[[ $* == --all ]] || exit 0

tools/need.sh chromium git
command -v npm >/dev/null || tools/need.sh nodejs npm
tests/browser/run.sh
cargo test --locked --manifest-path query/Cargo.toml
ANALYZE_QUERY=query/target/debug/analyze-query tools/test-install.sh --query
