#!/usr/bin/env bash
# Builds a .deb and a tarball into dist/, or into $DIST.
# With --query it packages analyze-query too, which is slow to build; $ANALYZE_QUERY names a ready one.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022
[[ $* == "" || $* == --query ]] || { echo "usage: tools/package.sh [--query]" >&2; exit 2; }

tools/need.sh build-essential dpkg-dev
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
dist=${DIST:-dist}
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$dist"

# The newest version of glibc that the given binaries ask for.
glibc_needed() {
    objdump -T "$@" | grep -o 'GLIBC_[0-9.]*' | cut -d_ -f2 | sort -V | tail -n 1
}

# pack NAME SUMMARY CONTROL_LINES packs the prefix at $stage/NAME both ways.
pack() {
    local name=$1 root=$stage/$1.deb
    install -Dm644 -t "$stage/$name/share/doc/$name" LICENSE-MIT LICENSE-APACHE
    # Without entries for the prefix itself, so that unpacking leaves its owner and mode alone.
    (cd "$stage" && tar --owner=0 --group=0 --transform "s,^$name,&-$version," -cz "$name"/*) \
        >"$dist/$name-$version-x86_64-linux.tar.gz"

    mkdir -p "$root/DEBIAN"
    mv "$stage/$name" "$root/usr"
    if [[ -d $root/usr/lib ]]; then
        mkdir "$root/usr/lib/x86_64-linux-gnu"
        mv "$root"/usr/lib/*.so "$root/usr/lib/x86_64-linux-gnu"
    fi
    cat >"$root/DEBIAN/control" <<END
Package: $name
Version: $version
Architecture: amd64
Maintainer: The tracemalloc authors
Section: devel
Priority: optional
Installed-Size: $(du -sk "$root/usr" | cut -f1)
$3
Description: $2
END
    dpkg-deb --root-owner-group --build "$root" "$dist/${name}_${version}_amd64.deb" >/dev/null
}

cargo build --release --locked --quiet --lib --bins --example manual
prefix=$stage/tracemalloc
install -Ds -t "$prefix/bin" target/release/analyze
install -Dm644 -t "$prefix/lib" target/release/libtracemalloc.so
install -Dm644 -t "$prefix/include" preload/include/tracemalloc.h
install -Dm644 -t "$prefix/share/doc/tracemalloc" README.md
cp -r docs "$prefix/share/doc/tracemalloc"
target/release/examples/manual "$prefix/share"
gzip -9n "$prefix"/share/man/man1/*
pack tracemalloc "finds the cause of heap fragmentation and tests cures" \
    "Depends: libc6 (>= $(glibc_needed "$prefix/bin/analyze" "$prefix"/lib/*)), libgcc-s1
Suggests: tracemalloc-query, valgrind, libjemalloc2, libtcmalloc-minimal4, libmimalloc2.0"

if [[ $* == --query ]]; then
    [[ -v ANALYZE_QUERY ]] || cargo build --release --locked --manifest-path query/Cargo.toml
    prefix=$stage/tracemalloc-query
    install -Ds "${ANALYZE_QUERY:-query/target/release/analyze-query}" "$prefix/bin/analyze-query"
    pack tracemalloc-query "SQL and Parquet over tracemalloc's traces" \
        "Depends: libc6 (>= $(glibc_needed "$prefix/bin/analyze-query")), libgcc-s1, tracemalloc"
fi
ls "$dist"/tracemalloc*
