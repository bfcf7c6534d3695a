#!/usr/bin/env bash
# Installs and runs the formatters and linters. tests/browser/run.sh lints the report's script.
set -euo pipefail
cd "$(dirname "$0")/.."
tools/need.sh build-essential git shellcheck

for manifest in Cargo.toml query/Cargo.toml fuzz/Cargo.toml; do
    cargo fmt --all --check --manifest-path "$manifest"
    cargo clippy --workspace --all-targets --locked --manifest-path "$manifest" -- -D warnings
done

git grep -lzE '^#!.*\b(ba)?sh$' -- ':!*.rs' ':!*.md' | xargs -0 shellcheck

# The compiler is the linter of the C and C++ programs, which misuse memory on purpose.
warnings=(-fsyntax-only -Ipreload/include -Wall -Wextra -Werror -Wno-unused-but-set-variable)
git ls-files -z '*.c' | xargs -0 gcc "${warnings[@]}"
git ls-files -z '*.cpp' | xargs -0 g++ "${warnings[@]}"

python_tools=$(tools/venv.sh lint 'ruff==0.14.*' 'mypy==1.18.*')
"$python_tools/ruff" format --check
"$python_tools/ruff" check
"$python_tools/mypy"
