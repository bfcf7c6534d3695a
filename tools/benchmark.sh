#!/usr/bin/env bash
# Builds tracemalloc and measures it beside heaptrack. See --help.
set -euo pipefail
cd "$(dirname "$0")"
./need.sh build-essential heaptrack libjemalloc2 perl python3 redis-server sqlite3 time zstd
cargo build --release --locked --quiet
exec /usr/bin/python3 -B -m bench "$@"
