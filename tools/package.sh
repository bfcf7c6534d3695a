#!/usr/bin/env bash
# Builds a .deb, a tarball and a wheel into dist/, or into $DIST, for this processor or for $ARCH.
# With --query it packages analyze-query too, which is slow to build; $ANALYZE_QUERY names a ready one.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022
[[ $* == "" || $* == --query ]] || { echo "usage: tools/package.sh [--query]" >&2; exit 2; }

# The oldest glibc that the packages run on. zig links against it, whichever this system has.
glibc=2.28
arch=${ARCH:-$(uname -m)}
target=$arch-unknown-linux-gnu
case $arch in
x86_64) debian_arch=amd64 ;;
aarch64) debian_arch=arm64 ;;
*) echo "cannot package for $arch" >&2 && exit 2 ;;
esac

strip=strip emulator=()
[[ $arch == "$(uname -m)" ]] || strip=$arch-linux-gnu-strip emulator=("qemu-$arch" -L "/usr/$arch-linux-gnu")

tools/need.sh binutils build-essential dpkg
PATH=$(tools/venv.sh zig 'ziglang==0.17.*' 'cargo-zigbuild==0.24.*' wheel):$PATH
version=$(sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
dist=${DIST:-dist}
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
mkdir -p "$dist"

built=$PWD/target/$target/release
options=(--release --locked --quiet --target "$target.$glibc" --target-dir target)

# carry VARIABLE PACKAGE FILE builds a library, and names it in the variable for `analyze` to carry.
carry() {
    # zig would put in an unwinder of its own, which crashes when a program's libgcc unwinds through
    # malloc. It drops any argument that names libgcc_s, so that gets another name.
    local compiler=$arch-linux-gnu-gcc unwinder=$PWD/target/$target/unwinder.so
    [[ $arch != "$(uname -m)" ]] || compiler=gcc
    install -D "$("$compiler" -print-file-name=libgcc_s.so.1)" "$unwinder"
    cargo-zigbuild rustc "${options[@]}" --package "$2" --lib -- -C "link-arg=$unwinder"
    check_portable "$built/$3"
    export "$1=$built/$3"
}

glibc_needed() {
    objdump -p "$@" | grep -o 'GLIBC_.*' | cut -d_ -f2- | sort -V | tail -n 1
}

# Fails unless the binary starts on a system that has only our oldest glibc and libgcc.
check_portable() {
    local newest others
    newest=$( (glibc_needed "$1" && echo "$glibc") | sort -V | tail -n 1)
    [[ $newest == "$glibc" ]] || { echo "$1 needs glibc $newest, not $glibc" >&2; exit 1; }
    others=$(objdump -p "$1" | awk '$1 == "NEEDED" && $2 !~ /^(ld-linux|lib(c|dl|gcc_s|m|pthread|rt|util)\.)/ { print $2 }')
    # A symbol that the linker found nowhere has no version.
    others+=$(nm -D --undefined-only --with-symbol-versions "$1" | awk '$1 == "U" && $2 !~ /@/ { print $2 }')
    [[ ! $others ]] || { echo "$1 needs more than glibc $glibc and libgcc: $others" >&2; exit 1; }
}

# pack NAME SUMMARY CONTROL_LINES packs the prefix at $stage/NAME as a tarball and a .deb.
pack() {
    local name=$1 root=$stage/$1.deb
    install -Dm644 -t "$stage/$name/share/doc/$name" LICENSE-MIT LICENSE-APACHE
    # Without entries for the prefix itself, so that unpacking leaves its owner and mode alone.
    (cd "$stage" && tar --owner=0 --group=0 --transform "s,^$name,&-$version," -cz "$name"/*) \
        >"$dist/$name-$version-$arch-linux.tar.gz"

    mkdir -p "$root/DEBIAN"
    mv "$stage/$name" "$root/usr"
    if [[ -d $root/usr/lib ]]; then
        mkdir "$root/usr/lib/$arch-linux-gnu"
        mv "$root"/usr/lib/*.so "$root/usr/lib/$arch-linux-gnu"
    fi
    cat >"$root/DEBIAN/control" <<END
Package: $name
Version: $version
Architecture: $debian_arch
Maintainer: The tracemalloc authors
Section: devel
Priority: optional
Installed-Size: $(du -sk "$root/usr" | cut -f1)
$3
Description: $2
END
    # Ubuntu's default is zstd, which dpkg reads only since Debian 12.
    dpkg-deb --root-owner-group -Zxz --build "$root" "$dist/${name}_${version}_$debian_arch.deb" >/dev/null
}

# pack_wheel PREFIX SUMMARY packs a wheel with no module, so Python's own tracemalloc is not hidden.
pack_wheel() {
    local root=$stage/wheel name=tracemalloc_cli-$version
    mkdir -p "$root/$name.data/data"
    cp -r "$1/bin" "$root/$name.data/scripts"
    cp -r "$1"/{include,lib,share} "$root/$name.data/data"
    install -Dm644 -t "$root/$name.dist-info/licenses" LICENSE-MIT LICENSE-APACHE
    cat - README.md >"$root/$name.dist-info/METADATA" <<END
Metadata-Version: 2.4
Name: tracemalloc-cli
Version: $version
Summary: ${2^}
License-Expression: MIT OR Apache-2.0
License-File: LICENSE-MIT
License-File: LICENSE-APACHE
Description-Content-Type: text/markdown

END
    cat >"$root/$name.dist-info/WHEEL" <<END
Wheel-Version: 1.0
Generator: tools/package.sh
Root-Is-Purelib: false
Tag: py3-none-manylinux_${glibc/./_}_$arch
END
    wheel pack --dest-dir "$dist" "$root" >/dev/null
}

carry CARRIED_LIBRARY tracemalloc-preload libtracemalloc.so
carry CARRIED_TRIM_LIBRARY tracemalloc-trim libtracemalloc_trim.so
carry CARRIED_CLOCK_LIBRARY tracemalloc-clock libtracemalloc_clock.so
objdump -p "$CARRIED_LIBRARY" | grep 'NEEDED *libgcc_s' >/dev/null ||
    { echo "libtracemalloc.so was not linked with libgcc_s" >&2; exit 1; }
cargo-zigbuild zigbuild "${options[@]}" --package tracemalloc --bins --example manual
check_portable "$built/analyze"

summary="finds the cause of heap fragmentation and tests cures"
prefix=$stage/tracemalloc
install -Ds --strip-program="$strip" -t "$prefix/bin" "$built/analyze"
install -Dm644 -t "$prefix/lib" "$CARRIED_LIBRARY" "$CARRIED_TRIM_LIBRARY"
install -Dm644 -t "$prefix/include" preload/include/tracemalloc.h
install -Dm644 -t "$prefix/share/doc/tracemalloc" README.md
cp -r docs "$prefix/share/doc/tracemalloc"
"${emulator[@]}" "$built/examples/manual" "$prefix/share"
gzip -9n "$prefix"/share/man/man1/*
pack_wheel "$prefix" "$summary"
pack tracemalloc "$summary" "Depends: libc6 (>= $glibc), libgcc-s1 | libgcc1
Suggests: tracemalloc-query, valgrind, libjemalloc2, libtcmalloc-minimal4t64 | libtcmalloc-minimal4, libmimalloc3 | libmimalloc2.0"

if [[ $* == --query ]]; then
    if [[ ! -v ANALYZE_QUERY ]]; then
        cargo-zigbuild zigbuild "${options[@]}" --manifest-path query/Cargo.toml
        ANALYZE_QUERY=$built/analyze-query
        check_portable "$ANALYZE_QUERY"
    fi
    install -Ds --strip-program="$strip" "$ANALYZE_QUERY" "$stage/tracemalloc-query/bin/analyze-query"
    pack tracemalloc-query "SQL and Parquet over tracemalloc's traces" \
        "Depends: libc6 (>= $(glibc_needed "$ANALYZE_QUERY")), libgcc-s1 | libgcc1, tracemalloc"
fi
ls "$dist"/tracemalloc*
