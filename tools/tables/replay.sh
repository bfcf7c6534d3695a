#!/usr/bin/env bash
# Prints the measured tables of docs/accuracy.md, replay.md and comparison.md. See --help.
set -euo pipefail
cd "$(dirname "$0")/.."
./need.sh build-essential libjemalloc2 libmimalloc2.0 libtcmalloc-minimal4 perl python3 sqlite3 valgrind
cargo build --release --locked --quiet
exec /usr/bin/python3 -B -m tables.replay "$@"
