#!/usr/bin/env bash
# Runs a command in a system that make.sh made, in the current folder and in mounts of its own.
# The system sees that folder, and those in $SHARE (separated by colons), at their usual paths.
set -euo pipefail
(($# >= 2)) || { echo "usage: tools/systems/enter.sh SYSTEM COMMAND..." >&2; exit 2; }
[[ $1 == --inside ]] || exec unshare --mount "$0" --inside "$@"
root=${TRACEMALLOC_SYSTEMS:-/var/tmp/tracemalloc-systems}/$2
shift 2

mount -t proc proc "$root/proc"
IFS=: read -ra shared <<<"/dev:/sys:$PWD:${SHARE-}"
for folder in "${shared[@]}"; do
    [[ $folder != / ]] || continue
    mkdir -p "$root$folder"
    mount --rbind "$folder" "$root$folder"
done
exec chroot "$root" env -i -C "$PWD" HOME=/root PATH=/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 "$@"
