"""What a sample costs, beside jemalloc's own profiler."""

import resource
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from .bench import CHURN, REAL, Cost, interleaved, mean_row, run, table, tracing

JEMALLOC = {"LD_PRELOAD": "libjemalloc.so.2"}


def by_processor_time(race: Callable[[], Cost]) -> Cost:
    """The differences are a few percent, which waiting for a core would drown."""

    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    cost = race()
    return Cost(used() - before, cost.peak_rss_bytes)


def figures(command: Sequence[str], rounds: int) -> list[float]:
    sizes = []

    def sampled() -> Cost:
        cost = run(command, tracing("sample.bin", sample="64"))
        sizes.append(Path("sample.bin").stat().st_size)
        return cost

    contenders: dict[str, Callable[[], Cost]] = {
        "native": partial(run, command),
        "sample": sampled,
        "jemalloc": partial(run, command, JEMALLOC),
        "prof": partial(run, command, {**JEMALLOC, "MALLOC_CONF": "prof:true"}),
    }
    timed = {name: partial(by_processor_time, race) for name, race in contenders.items()}
    best = interleaved(rounds, timed)
    run(command, tracing("whole.bin"))
    return [
        best["native"],
        best["sample"] / best["native"],
        best["prof"] / best["jemalloc"],
        max(sizes) / Path("whole.bin").stat().st_size,
    ]


def cost(rounds: int) -> None:
    formats = ["{:.2f} s", "{:.2f}×", "{:.2f}×", "{:.1%}"]

    def rows() -> Iterator[list[str]]:
        real = []
        for name, command in (CHURN | REAL).items():
            measured = figures(command, rounds)
            real += [measured] * (name in REAL)
            yield [name, *map(str.format, formats, measured)]
        yield mean_row(real, ["", *formats[1:]])

    headings = ["Workload", "Native", "`--sample 64`", "jemalloc `prof:true` over jemalloc"]
    table("Sampling, by processor time", [*headings, "Largest sample over the whole trace"], rows())
