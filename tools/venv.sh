#!/usr/bin/env bash
# venv.sh NAME REQUIREMENT... installs tools from PyPI apart from the system, and prints their folder.
# They go to target/venvs/NAME, or to $TRACEMALLOC_VENVS/NAME.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
venv=${TRACEMALLOC_VENVS:-$checkout/target/venvs}/$1
shift

if [[ ! -e $venv/.ready || $(<"$venv/.ready") != "$*" ]]; then
    "$checkout/tools/need.sh" python3-venv
    /usr/bin/python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet "$@" >&2
    echo "$*" >"$venv/.ready"
fi
echo "$venv/bin"
