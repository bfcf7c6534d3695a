name: tracemalloc check
description: Fails a job when a program's memory use has grown, and names the code that did it
inputs:
  command:
    description: One command to record. Leave it out if the traces exist already.
  traces:
    description: The traces to check, one path or glob a line. Defaults to that of the command.
  baseline:
    description: A JSON summary from `analyze check --update-baseline`, or a trace
  budget:
    description: A TOML file of limits
  suppressions:
    description: A file of `leak:PATTERN` lines
  analyze:
    description: The analyze binary. Defaults to the one on PATH, or else builds it with cargo.
outputs:
  passed:
    description: true or false
    value: ${{ steps.check.outputs.passed }}
  markdown:
    description: The path of the report as Markdown
    value: ${{ steps.check.outputs.markdown }}
  junit:
    description: The path of the report as JUnit XML
    value: ${{ steps.check.outputs.junit }}
runs:
  using: composite
  steps:
    - id: check
      shell: bash
      run: bash "$GITHUB_ACTION_PATH/check.sh"
      env:
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_TRACES: ${{ inputs.traces }}
        INPUT_BASELINE: ${{ inputs.baseline }}
        INPUT_BUDGET: ${{ inputs.budget }}
        INPUT_SUPPRESSIONS: ${{ inputs.suppressions }}
        INPUT_ANALYZE: ${{ inputs.analyze }}
