"""Measures tracemalloc beside its peers, and prints the tables of docs/benchmark.md."""

import argparse
import contextlib
import tempfile

from . import analyzer, census, python, redis, sampling, snapshot, tracer
from .bench import ROOT, build_workloads

PARTS = {
    "tracing": tracer.overhead,
    "python": python.cost,
    "heaps": tracer.embedded_heaps,
    "footprint": tracer.footprint,
    "censuses": census.cost,
    "sampling": sampling.cost,
    "redis": redis.cost,
    "snapshot": snapshot.cost,
    "analysis": analyzer.speed,
    "scale": analyzer.scale,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/benchmark.sh", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=5, help="the best of this many runs counts")
    arguments = parser.parse_args()
    for unknown in set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown!r}; the parts are {', '.join(PARTS)}")
    # Beside the build, since /tmp may be in memory and the largest trace takes gigabytes.
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder, contextlib.chdir(folder):
        build_workloads()
        for part in arguments.parts or PARTS:
            PARTS[part](arguments.rounds)


main()
