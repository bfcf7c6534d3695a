#!/usr/bin/env bash
# Boots Debian's arm64 kernels under qemu, and runs init.sh there on the aarch64 package in PREFIX.
set -euo pipefail
prefix=$(realpath "$1")
cd "$(dirname "$0")"
here=$PWD checkout=$(realpath ../../..)
system=${TRACEMALLOC_SYSTEMS:-/var/tmp/tracemalloc-systems}/arm64
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
in_trixie() { SHARE=$work:$checkout:$system "$here/../enter.sh" trixie "$@"; }

libraries=usr/lib/aarch64-linux-gnu
mkdir -p root/{bin,dev,proc,sys,tmp,work,$libraries}
cp -a "$system/$libraries"/{ld-linux,libc.,libm.,libdl.,libpthread.,librt.,libutil.,libgcc_s,libstdc++,libjemalloc,libtcmalloc_minimal.,libmimalloc}* root/$libraries
ln -s aarch64-linux-gnu/ld-linux-aarch64.so.1 root/usr/lib
ln -s usr/lib root/lib
cp "$system/usr/bin/busybox" root/bin
cp -r "$prefix"/{bin,lib} root/usr
install "$here/init.sh" root/init
for source in cases/{survivors,threshold,arenas,aligned,sessions_live_on}.c \
    programs/snapshot/{busy.c,resting.cpp} programs/tracer/{contract,processes,threads}.c; do
    name=${source##*/} compiler=gcc
    [[ $source != *.cpp ]] || compiler=g++
    in_trixie aarch64-linux-gnu-$compiler -O2 -g -pthread -mbranch-protection=standard "$checkout/tests/$source" -o "root/work/${name%.*}"
done
in_trixie sh -c 'cd root && find . | cpio --quiet -o -H newc >../root.cpio'

for kernel in "$system"/boot/vmlinuz-*; do
    in_trixie timeout 1800 qemu-system-aarch64 -machine virt -cpu max,pauth-impdef=on -smp 2 -m 3G -nic none \
        -nographic -no-reboot -kernel "$kernel" -initrd root.cpio -append 'quiet panic=-1' </dev/null | tee log
    grep '^all passed' log >/dev/null
done
