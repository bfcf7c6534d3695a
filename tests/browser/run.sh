#!/bin/bash
# Lints and type-checks the report's script, then tests the page in headless Chromium.
# Needs `cargo build --release`, Node 20, gcc, g++, and chromium on PATH or in $CHROMIUM.
set -euo pipefail
cd "$(dirname "$0")/../.."
here=tests/browser
page=analyzer/src/output/html/page
tools=$here/node_modules/.bin

if ! [ $here/node_modules/.package-lock.json -nt $here/package-lock.json ]; then
    npm ci --prefix $here --no-audit --no-fund
fi
$tools/prettier --print-width 100 --check $page/*.{js,ts,css} $here/*.js
$tools/eslint --config $here/eslint.config.js --max-warnings 0 $page/*.js $here/*.js
$tools/tsc --project $here
node --test --test-concurrency=1 --test-timeout=600000 --test-reporter=spec $here/*.test.js
