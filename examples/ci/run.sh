#!/bin/bash
# Checks indexer.c against its committed baseline: every rerun must pass, and a build with entries
# 20% larger must fail.
# usage: run.sh [RERUNS | --update-baseline]      ANALYZE names the binary
set -euo pipefail

here=$(dirname "$(realpath "$0")")
analyze=$(realpath "$(command -v "${ANALYZE:-$here/../../target/release/analyze}")") ||
  { echo "run 'cargo build --release' first, or set ANALYZE" >&2; exit 2; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

build() { cc -O1 -g -fno-builtin -pthread "$here/indexer.c" -o indexer "$@"; }
record() { "$analyze" record -- ./indexer >record.log 2>&1 || { cat record.log >&2; exit 2; }; }
check() { "$analyze" check --baseline "$here/baseline.json" --budget "$here/budget.toml" "$@"; }

build
if [[ ${1:-} == --update-baseline ]]; then
  record
  check --update-baseline
  exit
fi

reruns=${1:-20}
for ((run = 1; run <= reruns; run++)); do
  record
  check >report.txt || { cat report.txt; echo "rerun $run failed" >&2; exit 1; }
done
echo "$reruns of $reruns reruns passed"

build -DENTRY_SIZE=240
record
status=0
check || status=$?
((status == 1)) || { echo "the regression was not caught" >&2; exit 1; }
echo "The 20% regression failed the check, as it should"
