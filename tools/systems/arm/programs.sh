#!/usr/bin/env bash
# Tests the aarch64 package in PREFIX on programs that qemu runs one by one. It needs Linux 6.7, where
# a namespace can have its own interpreters for foreign programs. Further arguments choose tests.
set -euo pipefail
[[ $1 == --inside ]] || exec unshare --user --map-root-user --mount "$0" --inside "$@"
prefix=$(realpath "$2")
cd "$(dirname "$0")/../../.."
checkout=$PWD
trixie=${TRACEMALLOC_SYSTEMS:-/var/tmp/tracemalloc-systems}/trixie
tools/need.sh g++-aarch64-linux-gnu
[[ -v TEST_BINARIES ]] || cargo build --release --locked --quiet
native=${TEST_BINARIES:-$checkout/target/release}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
# Debian 13's qemu is static, so it passes LD_PRELOAD on untouched.
# What an ELF file for aarch64 starts with, and which of its bytes count.
start='\x7fELF\x02\x01\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x00\xb7\x00'
mask='\xff\xff\xff\xff\xff\xff\xff\x00\xff\xff\xff\xff\xff\xff\xff\xff\xfe\xff\xff\xff'
echo ":aarch64:M::$start:$mask:$trixie/usr/bin/qemu-aarch64:" >/proc/sys/fs/binfmt_misc/register
export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu

# Signed return addresses are the harder case.
mkdir "$work/bin"
for compiler in gcc g++; do
    printf '#!/bin/sh\nexec aarch64-linux-gnu-%s -mbranch-protection=standard "$@"\n' $compiler >"$work/bin/$compiler"
    chmod +x "$work/bin/$compiler"
done
cp "$native/analyze" "$prefix/lib/libtracemalloc.so" "$work/bin"
mapfile -t skips < <(sed -n 's/^[a-z]/--skip=&/p' tools/systems/arm/skipped.txt)
PATH=$work/bin:$PATH TEST_BINARIES=$work/bin \
    cargo test --quiet --locked --no-fail-fast --package tracemalloc-tests --test tracer --test unwinding -- "${skips[@]}" "${@:3}"

# Each processor's analyze reads both traces, whose programs are only in a sysroot by then.
cd "$work"
mkdir -p root
for case in survivors threshold aligned; do
    gcc -O1 -g -pthread "$checkout/tests/cases/$case.c" -o x86
    bin/gcc -O1 -g -pthread "$checkout/tests/cases/$case.c" -o arm
    TRACEMALLOC_OUT=x86.bin LD_PRELOAD=$native/libtracemalloc.so ./x86 >/dev/null
    TRACEMALLOC_OUT=arm.bin LD_PRELOAD=$prefix/lib/libtracemalloc.so ./arm >/dev/null
    mv x86 arm root
    for analyze in "$native/analyze" "$prefix/bin/analyze"; do
        for trace in x86.bin arm.bin; do
            "$analyze" sites $trace --by count --sysroot root --function main 2>/dev/null | grep -F "($case.c:" | cksum
        done
    done | sort -u >sums
    [[ $(wc -l <sums) == 1 && $(<sums) != *" 0" ]] || { echo "the sites of $case differ" >&2; exit 1; }
    echo "ok      arm counts and sites of $case"
done
