"""How fast and how large the analyzer is."""

import shlex
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .bench import ANALYZE, CHURN, REAL, frag, interleaved, run, table, tracing


def interpret_for_heaptrack_print() -> str:
    """heaptrack resolves names in this step, which is not timed, while `frag` does it itself."""
    raw = shlex.quote(str(next(Path().glob("peer.raw.*"))))
    interpret = next(Path("/usr").glob("lib*/heaptrack/libexec/heaptrack_interpret"))
    pipeline = f"zstd -dcf {raw} | {interpret} | zstd -q >peer.zst"
    subprocess.run(pipeline, shell=True, check=True, stderr=subprocess.DEVNULL)
    return "peer.zst"


def speed(rounds: int) -> None:
    replays = ["first-fit", "segregated"]

    def rows() -> Iterator[list[str]]:
        for name, command in (CHURN | REAL).items():
            run(command, tracing("plain.bin", stacks="0"))
            run(command, tracing("stacks.bin"))
            run(["heaptrack", "--raw", "-o", "peer", *command])
            commands = {
                "plain": [ANALYZE, "frag", "plain.bin"],
                "stacks": [ANALYZE, "frag", "stacks.bin"],
                "peer": ["heaptrack_print", interpret_for_heaptrack_print()],
                **{heap: [ANALYZE, "replay", "plain.bin", "--with", heap] for heap in replays},
            }
            best = interleaved(rounds, {key: partial(run, line) for key, line in commands.items()})
            millions = frag("plain.bin")["events"] / 1e6
            rate = {key: f"{millions / seconds:.1f}" for key, seconds in best.items()}
            ratio = f"{best['stacks'] / best['peer']:.2f}"
            yield [name, rate["plain"], rate["stacks"], ratio, *(rate[heap] for heap in replays)]

    headings = ["Workload", "`frag`, no stacks", "`frag` with sites", "Time over heaptrack_print's"]
    headings += [f"`replay` on {heap}" for heap in replays]
    table("Analysis, in millions of events a second", headings, rows())


def scale(_rounds: int) -> None:
    runs = {
        "100 million events, 4,096 blocks live": ["./churn", "1", "50000000"],
        "1 billion events, 4,096 blocks live": ["./churn", "1", "500000000"],
        "10 million blocks live at once, then freed": ["./hoard", "1", "10000000", "keep"],
    }

    def rows() -> Iterator[list[str]]:
        for name, command in runs.items():
            run(command, tracing("large.bin"))
            cost = run([ANALYZE, "frag", "large.bin"])
            yield [name, f"{cost.seconds:.1f} s", f"{cost.peak_rss_bytes / 1e6:.0f} MB"]

    table("`frag` on large traces", ["Trace", "Time", "Peak RSS"], rows())
