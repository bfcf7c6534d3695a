"""What tracing costs, beside heaptrack."""

import subprocess
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from .bench import CHURN, REAL, Cost, frag, interleaved, mean_row, run, table, tracing


def traced(command: Sequence[str], trace: str, **settings: str) -> Cost:
    return run(command, tracing(trace, **settings))


def heaptrack(command: Sequence[str]) -> Cost:
    return run(["heaptrack", "--raw", "-o", "peer", *command])


def overhead_figures(command: Sequence[str], rounds: int, **settings: str) -> list[float]:
    best = interleaved(
        rounds,
        {
            "native": partial(run, command),
            "plain": partial(traced, command, "plain.bin", stacks="0"),
            "stacks": partial(traced, command, "stacks.bin", **settings),
            "peer": partial(heaptrack, command),
        },
    )
    native, events = best["native"], frag("plain.bin")["events"]
    added = {name: seconds - native for name, seconds in best.items()}
    files = [Path("plain.bin"), Path("stacks.bin"), next(Path().glob("peer.raw.*"))]
    return [
        native,
        *(best[name] / native for name in ("plain", "stacks", "peer")),
        *(added[name] / added["peer"] for name in ("plain", "stacks")),
        *(added[name] / events * 1e9 for name in ("plain", "stacks")),
        *(file.stat().st_size / events for file in files),
    ]


def overhead(rounds: int) -> None:
    formats = ["{:.2f} s", *["{:.2f}×"] * 3, *["{:.2f}"] * 2, *["{:.0f}"] * 2, *["{:.2f}"] * 3]

    def rows() -> Iterator[list[str]]:
        real = []
        for name, command in (CHURN | REAL).items():
            figures = overhead_figures(command, rounds)
            real += [figures] * (name in REAL)
            yield [name, *map(str.format, formats, figures)]
        figures = overhead_figures(REAL["python"], rounds, python="off")
        yield ["python, `--python off`", *map(str.format, formats, figures)]
        yield mean_row(real, ["", *formats[1:4], "", "", "", "", *formats[8:]])

    headings = ["Workload", "Native", "No stacks", "Stacks", "heaptrack"]
    headings += ["Added time over heaptrack's, no stacks", "stacks"]
    headings += ["Added ns per event, no stacks", "stacks"]
    headings += ["Bytes per event, no stacks", "stacks", "heaptrack"]
    table("Tracing", headings, rows())


def embedded_heaps(rounds: int) -> None:
    heaps = ["first-fit", "segregated", "tlsf"]

    def rows() -> Iterator[list[str]]:
        for name, command in REAL.items():
            on_heaps = {h: partial(traced, command, "heap.bin", stacks="0", heap=h) for h in heaps}
            best = interleaved(rounds, {"native": partial(run, command), **on_heaps})
            yield [name, *(f"{best[heap] / best['native']:.2f}×" for heap in heaps)]

    table("Embedded heaps, traced without stacks, over native glibc", ["Workload", *heaps], rows())


def tracer_bytes(threads: int, blocks: int) -> int:
    """What the tracer adds to the peak RSS of a program whose threads all stay alive."""
    command = ["./hoard", str(threads), str(blocks), "free"]
    # A child's peak starts at its parent's size, so a small parent reports it.
    report = ["/usr/bin/time", "-f", "%M", "env"]
    settings = [f"{name}={value}" for name, value in tracing("threads.bin").items()]
    peaks = [
        int(subprocess.run([*report, *variables, *command], capture_output=True, check=True).stderr)
        for variables in (settings, [])
    ]
    return (peaks[0] - peaks[1]) * 1024


def footprint(rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        short = [subprocess.check_output(["which", "ls"], text=True).strip(), "/"]
        contenders = {"native": partial(run, short), "traced": partial(traced, short, "short.bin")}
        best = interleaved(rounds * 50, contenders)
        yield ["Time added to `ls /`", f"{(best['traced'] - best['native']) * 1e3:.2f} ms"]
        for calls in (100, 10_000, 100_000):
            each = (tracer_bytes(400, calls // 2) - tracer_bytes(200, calls // 2)) / 200
            yield [f"Memory of a thread that has made {calls:,} calls", f"{each / 1024:.0f} KiB"]

    table("Start-up and memory, with stacks", ["Measure", "Result"], rows())
