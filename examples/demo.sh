#!/usr/bin/env bash
# Builds tracemalloc, asks why examples/sessions.c holds so much memory, and verifies the cure.
# The files go to target/demo.
set -euo pipefail
cd "$(dirname "$0")/.."
tools/need.sh build-essential libjemalloc2
cargo build --release --locked
mkdir -p target/demo
cd target/demo
gcc -O2 -g ../../examples/sessions.c -o sessions
echo "The example runs twice, for 15 seconds each." >&2
../release/analyze why --verify -- ./sessions 15
