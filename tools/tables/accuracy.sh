#!/usr/bin/env bash
# Prints the tables of docs/accuracy.md that compare services' predicted RSS with real runs. See --help.
# It installs MariaDB and Redis, which Debian then starts as services: use a machine that you can spare.
set -euo pipefail
cd "$(dirname "$0")/.."
./need.sh build-essential libjemalloc2 libmimalloc2.0 libtcmalloc-minimal4 python3 \
    default-jdk-headless mariadb-server redis-server rocksdb-tools ruby
command -v npm >/dev/null || ./need.sh nodejs npm
PATH=$(./venv.sh accuracy 'pandas==3.1.*' 'pyarrow==26.*'):$PATH
npm install --silent --prefix ../target/accuracy 'sharp@0.35'
export NODE_PATH=$PWD/../target/accuracy/node_modules
cargo build --release --locked --quiet
PYTHONPATH=$PWD
export PYTHONPATH
cd "$OLDPWD"
exec /usr/bin/python3 -B -m tables.accuracy "$@"
