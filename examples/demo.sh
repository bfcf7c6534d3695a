#!/usr/bin/env bash
# Builds tracemalloc, traces examples/sessions.c and prints its report. The files go to target/demo.
set -euo pipefail
cd "$(dirname "$0")/.."
tools/need.sh build-essential
cargo build --release --locked
mkdir -p target/demo
cd target/demo
gcc -O2 -g ../../examples/sessions.c -o sessions
LD_PRELOAD=$(../release/analyze lib) ./sessions
../release/analyze frag trace.bin
