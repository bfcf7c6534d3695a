#!/bin/busybox sh
# shellcheck shell=dash
# The first process of the system that boot.sh starts. It checks what needs a real kernel.
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin HOME=/tmp
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
cd /work || exit
page=$(awk '/KernelPageSize/ { print $2; exit }' /proc/self/smaps)
outcome="all passed"

check() {
    if "$@" >log 2>&1; then
        echo "ok      arm, $page KiB pages: $*"
    else
        echo "FAILED  arm, $page KiB pages: $*" && tail -n 30 log
        outcome=failed
    fi
}

# The first number under this key, of the JSON in a file.
figure() { sed -n "s/.*\"$1\": \([0-9]*\).*/\1/p" "$2" | head -n 1; }
# Within 10% or 3 MiB.
is_near() {
    echo "$1 against $2"
    difference=$(($1 > $2 ? $1 - $2 : $2 - $1))
    [ $difference -le $(($2 / 10)) ] || [ $difference -le $((3 << 20)) ]
}

finds() {
    MALLOC_ARENA_MAX=16 analyze record "./$1" && analyze frag --json >frag.json || return
    grep -A30 '"findings"' frag.json | grep "$2" && is_near "$(figure unexplained frag.json)" 0
}

# A scenario of tests/programs/tracer prints the same with the tracer, and leaves a whole trace.
runs() {
    rm -f trace*
    "./$1" "$2" >untraced && LD_PRELOAD=/usr/lib/libtracemalloc.so "./$1" "$2" >traced || return
    cmp untraced traced && analyze frag --json | grep '"complete": true'
}

cures() {
    analyze why --verify --json -- ./sessions_live_on 3 >why.json || return
    grep '"answer"' why.json
    grep -q '"conclusion": "cured"' why.json || return
    is_near "$(figure predicted_rss_bytes why.json)" "$(figure measured_rss_bytes why.json)"
}

snapshot_equals_a_trace() {
    analyze record ./resting &
    until [ -s facts.json ]; do sleep 1; done
    analyze snapshot --pid "$(pidof resting)" && analyze frag snapshot.bin --json >snapshot.json
    analyze frag trace.bin --json >frag.json
    kill -KILL "$(pidof resting)"
    for key in final_heap_bytes pinned; do
        is_near "$(figure $key snapshot.json)" "$(figure $key frag.json)" || return
    done
}

# busy checks its registers and its waits. Attaching is also killed at many moments.
bears_attaching() {
    ./busy "$@" >busy.log &
    busy=$!
    until grep -q ready busy.log; do sleep 1; done
    for _ in 1 2 3; do
        analyze record --pid $busy --duration 300ms || return
    done
    for delay in $(seq 20000 20000 400000); do
        analyze record --pid $busy 2>/dev/null &
        usleep "$delay"
        kill -KILL $! && wait $!
    done
    kill $busy
    wait $busy
    grep unharmed busy.log || { cat busy.log && false; }
}

check finds survivors remember_key
check finds threshold releasable
check finds arenas releasable
check runs contract errno_survives_draining
check runs contract edges
check runs threads nothing_added
check runs processes fork_in_signal_handler
check runs processes replacing_itself
check runs processes spawning
check cures
check snapshot_equals_a_trace
check bears_attaching 0 registers
check bears_attaching 2 registers waits malloc handlers loader children
echo "$outcome"
poweroff -f
