#!/usr/bin/env bash
# Records a billion calls with --keep, and fails unless the disk, the program's memory with the
# tracer's, and the time of `frag` stay flat.
#
#   tools/soak.sh [CALLS [KEEP_KIB [REST_MICROSECONDS]]]
#
# The program rests after every 2,000 calls. TEST_BINARIES names a directory with another `analyze`.
set -euo pipefail
cd "$(dirname "$0")/.."
calls=${1:-1000000000} keep=${2:-16384} rest=${3:-200}
[[ -v TEST_BINARIES ]] || cargo build --release --locked --quiet
analyze=${TEST_BINARIES:-$PWD/target/release}/analyze
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -r "$work"' EXIT
gcc -O2 -g -pthread tests/programs/keep/service.c -o "$work/service"
cd "$work"
mkdir traces
: >output

rounds=$((calls / 2000))
"$analyze" record --keep "${keep}K" -o traces/trace.bin ./service "$rounds" 1 "$rest" tidy >output &
recorder=$!
until read -r _ pid <output; do sleep 0.1; done

# The number under the first key of this name in frag.json.
figure() { grep -m1 -oP "\"$1\": *\K\d+" frag.json; }

echo "calls most_disk_kib rss_kib frag_cpu_seconds"
TIMEFORMAT='%U %S'
while :; do
    disk=0
    for _ in {1..50}; do
        now=$(du -sk traces 2>/dev/null | cut -f1 || true)
        disk=$((now > disk ? now : disk))
        sleep 0.1
    done
    rss=$(grep -soP 'VmRSS:\s*\K\d+' "/proc/$pid/status") || break
    seconds=$({ time "$analyze" frag traces/trace.bin --json >frag.json 2>/dev/null; } 2>&1)
    echo "$(figure events) $disk $rss $(awk '{ print $1 + $2 }' <<<"$seconds")" | tee -a rows
done
wait "$recorder"

"$analyze" frag traces/trace.bin --json >frag.json
echo "$(figure events) calls, in $(du -sk traces | cut -f1) KiB"
# Its first use of each slot frees nothing, and start-up adds a few calls.
(($(figure events) > rounds * 2000 - 1000 && $(figure events) < rounds * 2000 + 1000))
(($(figure unmatched_frees) + $(figure missing_frees) == 0))

# The rings and the survivors take under 1 MiB. The first quarter is a warm-up, and is left out.
awk -v limit=$((2 * keep + 1024)) -v rows="$(wc -l <rows)" '
    function fail(why) { print "failed: " why; failed = 1 }
    function most(old, new) { return new > old ? new : old }
    $2 > limit { fail("the disk reached " $2 " KiB") }
    NR > rows / 4 { late = NR > rows * 5 / 8; rss[late] = most(rss[late], $3); time[late] = most(time[late], $4) }
    END {
        if (rows < 4) fail("the run was too short to tell")
        if (rss[1] > rss[0] + 1024) fail("RSS grew from " rss[0] " to " rss[1] " KiB")
        if (time[1] > time[0] * 1.5 + 0.05) fail("frag slowed from " time[0] " to " time[1] " s")
        exit failed
    }' rows
echo flat
