#!/usr/bin/env bash
# Installs by each route, and traces a program from an empty folder with the checkout out of reach.
# It runs in mounts of its own, so the system is left as it was. `cargo install` takes minutes.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)

if [[ ${1-} != --inside ]]; then
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    "$checkout/tools/need.sh" git python3-venv
    DIST=$work/dist "$checkout/tools/package.sh" "$@" >/dev/null
    git clone --quiet "$checkout" "$work/clone"
    timeout 1800 cargo install --quiet --locked --git "file://$work/clone" --root "$work/cargo"
    rm -rf "$work/clone"
    cp "$checkout/tests/cases/"{survivors.c,case.h} "$0" "$work"
    as_root=(--map-root-user)
    ((EUID != 0)) || as_root=()
    timeout 600 unshare --mount "${as_root[@]}" "$work/test-install.sh" --inside "$checkout"
    exit
fi

work=$(dirname "$0")
cd "$work"
mount -t tmpfs none "$2"
gcc -O2 -g survivors.c -o survivors

# diagnoses ROUTE ANALYZE LIBRARY
diagnoses() {
    cd "$(mktemp -d -p "$work")"
    LD_PRELOAD=$3 ../survivors >/dev/null
    "$2" frag trace.bin | grep remember_key >/dev/null
    "$2" record -o second.bin -- ../survivors >/dev/null 2>&1
    "$2" frag second.bin | grep remember_key >/dev/null
    echo "$1: ok"
    cd "$work"
}

export XDG_CACHE_HOME=$work/cache
library=$(cargo/bin/analyze lib)
[[ $library == "$XDG_CACHE_HOME"/tracemalloc/* ]]
diagnoses "cargo install" "$work/cargo/bin/analyze" "$library"

mkdir prefix
tar -xf dist/tracemalloc-[0-9]*.tar.gz -C prefix --strip-components=1
[[ $(prefix/bin/analyze lib) == "$work/prefix/lib/libtracemalloc.so" ]]
[[ $(prefix/bin/analyze lib --trim) == "$work/prefix/lib/libtracemalloc_trim.so" ]]
diagnoses tarball "$work/prefix/bin/analyze" "$work/prefix/lib/libtracemalloc.so"

# With no Rust and no index in reach, pip can only unpack the wheel.
/usr/bin/python3 -m venv venv
PATH=$work/venv/bin pip install --quiet --no-index dist/*.whl
[[ $(venv/bin/analyze lib) == "$work/venv/lib/libtracemalloc.so" ]]
diagnoses wheel "$work/venv/bin/analyze" "$work/venv/lib/libtracemalloc.so"
venv/bin/python -c 'import tracemalloc; tracemalloc.start()'
venv/bin/pip uninstall --quiet --yes tracemalloc-cli
[[ ! -e venv/bin/analyze && ! -e venv/lib/libtracemalloc.so ]]

for folder in /usr /var; do
    layers=$work/layers$folder
    mkdir -p "$layers" && mount -t tmpfs none "$layers" && mkdir "$layers"/{upper,work}
    mount -t overlay none -o "lowerdir=$folder,upperdir=$layers/upper,workdir=$layers/work" "$folder"
done
dpkg --no-triggers --install dist/*.deb >/dev/null
diagnoses .deb /usr/bin/analyze libtracemalloc.so
printf '#include <tracemalloc.h>\nint main(void) { tracemalloc_mark("x"); }\n' | gcc -x c - -o marked
./marked
dpkg --listfiles tracemalloc | grep -c -e man1/analyze.1.gz -e completions/analyze -e /_analyze | grep -qx 3
if [[ -e /usr/bin/analyze-query ]]; then
    LD_PRELOAD=libtracemalloc.so ./survivors >/dev/null
    /usr/bin/analyze query "SELECT count(*) FROM blocks WHERE size = 240" trace.bin | grep '400,\?000' >/dev/null
    echo "query .deb: ok"
fi
