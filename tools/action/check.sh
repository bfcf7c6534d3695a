#!/bin/bash
# All that action.yml does. Inputs come as INPUT_* variables, and the status is `analyze check`'s.
set -euo pipefail

results=$(mktemp -d "${RUNNER_TEMP:-/tmp}/tracemalloc.XXXXXX")
summary=${GITHUB_STEP_SUMMARY:-/dev/null}
outputs=${GITHUB_OUTPUT:-/dev/null}

give_up() {
  echo "::error title=tracemalloc::$1"
  printf '## Memory check failed\n\n%s\n' "$1" >>"$summary"
  echo "passed=false" >>"$outputs"
  exit 2
}

[[ -n ${INPUT_BASELINE:-}${INPUT_BUDGET:-} ]] || give_up "Give the action a baseline or a budget."

analyze=${INPUT_ANALYZE:-$(command -v analyze || true)}
if [[ -z $analyze ]]; then
  cargo install --locked --root "$results" --path "$(dirname "$0")/../../analyzer" ||
    give_up "analyze could not be built. Install Rust first, or set the input 'analyze'."
  analyze=$results/bin/analyze
fi

if [[ -n ${INPUT_COMMAND:-} ]]; then
  "$analyze" record -- bash -c "exec $INPUT_COMMAND" ||
    give_up "The recorded command exited with status $?."
fi

traces=()
while read -r pattern; do
  pattern=${pattern%$'\r'}
  [[ -n $pattern ]] || continue
  # A pattern without a match stays as it is, and analyze reports the missing file.
  mapfile -t -O "${#traces[@]}" traces < <(compgen -G "$pattern" | sort || echo "$pattern")
done <<<"${INPUT_TRACES:-trace.bin}"

status=0
"$analyze" check --markdown "$results/report.md" --junit "$results/report.xml" \
  ${INPUT_BASELINE:+"--baseline=$INPUT_BASELINE"} \
  ${INPUT_BUDGET:+"--budget=$INPUT_BUDGET"} \
  ${INPUT_SUPPRESSIONS:+"--suppressions=$INPUT_SUPPRESSIONS"} \
  -- "${traces[@]}" || status=$?
((status <= 1)) || give_up "The check could not be made. The step's log has the cause."

cat "$results/report.md" >>"$summary"
{
  echo "markdown=$results/report.md"
  echo "junit=$results/report.xml"
  if ((status == 0)); then echo "passed=true"; else echo "passed=false"; fi
} >>"$outputs"
((status == 0)) || echo "::error title=tracemalloc::The memory check failed. See the job summary."
exit "$status"
