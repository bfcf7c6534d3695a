"""Prints the measured tables of docs/accuracy.md, replay.md and comparison.md."""

import argparse
import contextlib
import json
import re
import statistics
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bench.bench import ANALYZE, REAL, ROOT, build_workloads, run, table, tracing

HERE = Path(__file__).parent
MIB = 1 << 20
ALLOCATORS = ["glibc", "glibc:mmap_threshold=128K", "jemalloc", "tcmalloc", "mimalloc"]

# Johnstone and Wilson's means at the peak of the heap, and peak to peak.
STUDY = {
    "best-fit": ("3.73%", "2.28%"),
    "first-fit": ("6.63%", "2.30%"),
    "first-fit:order=fifo": ("4.97%", "3.14%"),
    "next-fit": ("13.7%", "8.04%"),
    "double-buddy": ("36.2%", "34.3%"),
    "first-fit:order=lifo": ("50.7%", "36.3%"),
    "buddy": ("59.8%", "53.4%"),
    "simple-segregated": ("1818%", "73.6%"),
}

SMALL_JOBS = {
    "ls": ["ls", "-l", "files"],
    "tar": ["tar", "cf", "files.tar", "files"],
    "sqlite": ["sqlite3", ":memory:", f".read '{HERE}/notes.sql'"],
}


def replay(trace: str, names: Sequence[str], *flags: str) -> Any:
    command = [ANALYZE, "replay", trace, "--json", *flags, *(f"--with={name}" for name in names)]
    return json.loads(subprocess.check_output(command))


def by_name(rows: Sequence[Any]) -> dict[str, Any]:
    return {row["allocator"]: row for row in rows}


def recorded(workload: str) -> str:
    trace = f"{workload}.bin"
    if not Path(trace).exists():
        run(REAL[workload], tracing(trace, stacks="0"))
    return trace


def really_reached(command: Sequence[str], setting: str | None) -> list[int]:
    """The peak and the final RSS of an untraced run."""
    variables = dict(word.split("=", 1) for word in (setting or "").split())
    variables["LD_PRELOAD"] = f"{variables.get('LD_PRELOAD', '')} {Path('resident.so').resolve()}"
    run(command, variables)
    status = dict(re.findall(r"(\w+):\s+(\d+) kB", Path("resident.txt").read_text()))
    return [int(status[field]) * 1024 for field in ["VmHWM", "RssAnon"]]


def accuracy() -> None:
    def rows() -> Iterator[list[str]]:
        for workload, command in REAL.items():
            for row in replay(recorded(workload), ALLOCATORS)["results"]:
                cells = [workload, f"`{row['allocator']}`"]
                predicted = [row["peak_rss_bytes"], row["final_rss_bytes"]]
                for real, told in zip(
                    really_reached(command, row["setting"]), predicted, strict=True
                ):
                    cells += [
                        f"{real / MIB:.1f}",
                        f"{(told - real) / MIB:+.1f} ({told / real - 1:+.0%})",
                    ]
                yield cells

    run(["gcc", "-O2", "-shared", "-fPIC", str(HERE / "resident.c"), "-o", "resident.so"])
    headings = ["Workload", "Allocator", "Real peak", "Error", "Real final", "Error"]
    table("Accuracy, in MiB", headings, rows())


def policies() -> None:
    runs = [
        by_name(replay(recorded(name), list(STUDY), "--policy-only")["results"]) for name in REAL
    ]

    def rows() -> Iterator[list[str]]:
        for policy, (their_at_peak, their_peaks) in STUDY.items():
            measures = [results[policy]["fragmentation"] for results in runs]
            peaks = [measure["peak_to_peak"] for measure in measures]
            at_peak = statistics.mean(measure["at_peak_heap"] for measure in measures)
            ours = [f"{value:.1%}" for value in [*peaks, statistics.mean(peaks)]]
            yield [f"`{policy}`", *ours, their_peaks, f"{at_peak:.1%}", their_at_peak]

    headings = ["Policy", *REAL, "Mean", "Theirs", "Mean `at_peak_heap`", "Theirs"]
    table("Policies, peak to peak", headings, rows())


def record_small_jobs() -> dict[str, str]:
    for number in range(150):
        path = Path("files", f"report-{number}{'-draft' * (number % 5)}.txt")
        path.parent.mkdir(exist_ok=True)
        path.write_text("line\n" * number)
    for job, command in SMALL_JOBS.items():
        run(
            [ANALYZE, "record", "--accesses", "-o", f"small-{job}.bin", "--", *command],
            {"LC_ALL": "C"},
        )
    return {job: f"small-{job}.bin" for job in SMALL_JOBS}


def comparison() -> None:
    traces = record_small_jobs()
    reports = [
        replay(trace, ["embedded"], "--smallest-heap", "--rank") for trace in traces.values()
    ]

    def heap_rows() -> Iterator[list[str]]:
        yield [
            "live bytes at the peak",
            *(f"{it['peak_live_bytes']:,}" for it in reports),
            *[""] * 3,
        ]
        results = [by_name(report["results"]) for report in reports]
        space, speed = ([by_name(it["ranking"][by]) for it in reports] for by in ["space", "speed"])
        for heap in results[0]:
            smallest = (f"{rows[heap]['smallest_heap']['bytes']:,}" for rows in results)
            figures = [
                (space, "penalty", "{:.2f}"),
                (speed, "penalty", "{:.2f}"),
                (speed, "median", "{:.0f} ns"),
            ]
            means = (
                form.format(statistics.mean(rows[heap][key] for rows in ranks))
                if all(heap in rows for rows in ranks)
                else "not ranked"
                for ranks, key, form in figures
            )
            yield [f"`{heap}`", *smallest, *means]

    def lock_rows() -> Iterator[list[str]]:
        for job, trace in traces.items():
            for locks in ["none", "coarse", "fine"]:
                it = replay(trace, ["compacting"], f"--locks={locks}")["results"][0]["compaction"]
                counts = (f"{it[key]:,}" for key in ["heap_bytes", "compactions", "bytes_moved"])
                pause = f"{it['longest_pause_nanos'] / 1000:.0f} µs"
                yield [job, locks, *counts, pause, f"{it['locked_share']:.1%}"]

    headings = ["Heap", *traces, "Space penalty", "Speed penalty", "Median call"]
    table("The smallest heap in bytes, and the rankings", headings, heap_rows())
    headings = ["Job", "Locks", "Smallest heap", "Compactions", "Bytes moved", "Longest pause"]
    table("The compacting heap", [*headings, "Blocks ever locked"], lock_rows())


def main() -> None:
    parts = {"accuracy": accuracy, "policies": policies, "comparison": comparison}
    parser = argparse.ArgumentParser(prog="tools/tables/replay.sh", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    for unknown in set(chosen) - set(parts):
        parser.error(f"there is no part {unknown!r}; the parts are {', '.join(parts)}")
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as folder, contextlib.chdir(folder):
        if chosen != ["comparison"]:
            build_workloads()
        for part in chosen:
            parts[part]()


if __name__ == "__main__":
    main()
