"""What the tracer's censuses cost."""

import os
import struct
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from .bench import REAL, run, table, tracing

FILE_HEADER_LEN = 16
CENSUS = 3
# Of a block: its kind, the length of its payload, its first time and when it was written.
HEADER = struct.Struct("<2xB9xI8xQ8xQ16x")


def shares(command: Sequence[str]) -> tuple[float, float, int]:
    """The censuses' shares of one traced run's time and of its trace, and their number."""
    run(command, tracing("census.bin"))
    trace = Path("census.bin").read_bytes()
    offset, ticks, size, count, written = FILE_HEADER_LEN, 0, 0, 0, []
    while offset < len(trace):
        kind, length, began, ended = HEADER.unpack_from(trace, offset)
        offset += HEADER.size + length
        written.append(ended)
        if kind == CENSUS:
            ticks, size, count = ticks + ended - began, size + HEADER.size + length, count + 1
    return ticks / (written[-1] - written[0]), size / len(trace), count


def longest_pause(stride: int) -> float:
    environment = {**os.environ, **tracing("pauses.bin")}
    return int(subprocess.check_output(["./pauses", "10", str(stride), "8"], env=environment)) / 1e3


def cost(rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        for name, command in REAL.items():
            time, size, count = min(shares(command) for _ in range(rounds))
            yield [name, str(count), f"{time:.1%}", f"{size:.1%}"]

    headings = ["Workload", "Censuses", "Share of the traced time", "Share of the trace"]
    table("Censuses", headings, rows())
    heaps = {"all resident": 1, "every other page resident": 2}
    pauses = ([name, f"{longest_pause(stride):.1f} ms"] for name, stride in heaps.items())
    table("Pauses", ["Heap of 10 GiB", "Processor time of the longest call"], pauses)
