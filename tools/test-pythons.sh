#!/usr/bin/env bash
# Runs the tests of Python's frames and pool on each interpreter that is named.
#
#   tools/test-pythons.sh /opt/python3.1{0,1,2,3,4}/bin/python3
set -euo pipefail
cd "$(dirname "$0")/.."
(($#)) || { echo "usage: tools/test-pythons.sh PYTHON..." >&2; exit 2; }
for python in "$@"; do
    "$python" --version
    TEST_PYTHON=$python cargo test --quiet --locked --package tracemalloc-tests --test python
done
