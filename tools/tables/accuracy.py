"""Prints the tables of docs/accuracy.md that compare services' predicted RSS with real runs."""

import argparse
import contextlib
import json
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from ctypes.util import find_library
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.bench import ANALYZE, ROOT, table

from tables.programs import CASES, RUNTIMES

MIB = 1 << 20
PROGRAMS = CASES | RUNTIMES
JEMALLOC = {"LD_PRELOAD": "libjemalloc.so.2"}

# Each column's allocator as `--with` names it, and the environment that gives it to a real run.
COLUMNS = {
    "glibc": ("glibc", {}),
    "trim": ("glibc:trim=1s", {"LD_PRELOAD": "{trim}"}),
    "threshold": ("glibc:mmap_threshold=128K", {"MALLOC_MMAP_THRESHOLD_": "131072"}),
    "no tcache": ("glibc:tcache_count=0", {"GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}),
    "jemalloc": ("jemalloc", JEMALLOC),
    "background": (
        "jemalloc:background_thread=true",
        JEMALLOC | {"MALLOC_CONF": "background_thread:true"},
    ),
    "no decay": ("jemalloc:dirty_decay_ms=0", JEMALLOC | {"MALLOC_CONF": "dirty_decay_ms:0"}),
    "tcmalloc": ("tcmalloc", {"LD_PRELOAD": "libtcmalloc_minimal.so.4"}),
    "mimalloc": ("mimalloc", {"LD_PRELOAD": find_library("mimalloc") or "libmimalloc.so"}),
}
FOR_RUNTIMES = ["glibc", "trim", "jemalloc", "background", "tcmalloc", "mimalloc"]


def columns_of(program: str) -> list[str]:
    if program == "redis":
        # It is linked with jemalloc.
        return FOR_RUNTIMES[2:]
    return FOR_RUNTIMES if program in RUNTIMES else list(COLUMNS)


@dataclass(frozen=True)
class Cell:
    """Anonymous RSS in MiB."""

    told: float
    real: Sequence[float]

    def is_close(self, share: float) -> bool:
        """Among the real runs, or within `share` or 3 MiB of their median."""
        middle = statistics.median(self.real)
        is_among = min(self.real) <= self.told <= max(self.real)
        return is_among or abs(self.told - middle) <= max(share * middle, 3)

    def text(self, share: float) -> str:
        low, high, told = map(figure, [min(self.real), max(self.real), self.told])
        text = f"{low} / {told}" if low == high else f"{low}–{high} / {told}"
        return text if self.is_close(share) else f"**{text}**"


def figure(mib: float) -> str:
    return f"{mib:.{int(mib < 10)}f}"


@dataclass(frozen=True)
class Bench:
    """Works in the current folder, and reuses the traces and real runs that it finds there."""

    analyze: str
    runs: int
    pool: Executor

    def ask(self, program: str, command: str, *flags: str) -> Any:
        trace = Path(f"{program}.bin").resolve()
        if not trace.exists():
            PROGRAMS[program].run({}, [self.analyze, "record", "-o", str(trace), "--"])
        return json.loads(subprocess.check_output([self.analyze, command, trace, "--json", *flags]))

    def really_reached(self, program: str, name: str, environment: dict[str, str]) -> list[float]:
        # How a recording ends makes no difference to a real run.
        program = program.removesuffix("-shutdown")

        def once(run: int) -> float:
            kept = Path(f"{program}.{name}.{run}.txt")
            if not kept.exists():
                kept.write_text(str(PROGRAMS[program].run(environment)))
            return float(kept.read_text())

        return [once(run) for run in range(self.runs)]

    def columns(self, programs: Sequence[str], share: float) -> None:
        trim = subprocess.check_output([self.analyze, "lib", "--trim"], text=True).strip()

        def real(program: str, column: str) -> list[float]:
            name, variables = COLUMNS[column]
            environment = {key: value.format(trim=trim) for key, value in variables.items()}
            return self.really_reached(program, name, environment)

        def told(program: str) -> dict[str, float]:
            names = (f"--with={COLUMNS[column][0]}" for column in columns_of(program))
            rows = self.ask(program, "replay", *names)["results"]
            figures = (row["judged_rss_bytes"] / MIB for row in rows)
            return dict(zip(columns_of(program), figures, strict=True))

        predictions = self.pool.map(told, programs)
        running = {program.removesuffix("-shutdown") for program in programs}
        runs = [self.pool.submit(real, it, column) for it in running for column in columns_of(it)]
        for run in runs:
            run.result()
        columns = [it for it in COLUMNS if any(it in columns_of(program) for program in programs)]

        def row(program: str, figures: dict[str, float]) -> list[str]:
            cells = {it: Cell(figures[it], real(program, it)).text(share) for it in figures}
            return [program, *(cells.get(column, "") for column in columns)]

        title = f"Real / predicted RssAnon in MiB; bold is off by over {share:.0%}"
        table(title, ["Program", *columns], map(row, programs, predictions))

    def first_cures(self, programs: Sequence[str], share: float) -> None:
        def row(program: str) -> list[str]:
            why = self.ask(program, "why")
            start = [program, figure(why["recorded_rss_bytes"] / MIB)]
            doubt = " (uncertain)" * why["uncertain"]
            for cure in why["cures"]:
                if cure["environment"] is not None:
                    variables = {name: it for name, it in cure["environment"].items() if it}
                    real = self.really_reached(program, cure["name"], variables)
                    cell = Cell(cure["predicted_rss_bytes"] / MIB, real)
                    return [*start, f"`{cure['name']}`{doubt}", cell.text(share)]
            return [*start, why["conclusion"].replace("_", " ") + doubt, ""]

        headings = ["Program", "Recorded", "First cure", "Real / predicted"]
        table("The first cure of `analyze why`", headings, self.pool.map(row, programs))


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/tables/accuracy.sh", description=__doc__)
    parser.add_argument("programs", nargs="*", help=f"any of {', '.join(PROGRAMS)}; all by default")
    parser.add_argument("--runs", type=int, default=3, help="real runs for each cell")
    parser.add_argument("--jobs", type=int, default=4, help="programs to run at once")
    parser.add_argument("--only", choices=["columns", "cures"], help="one kind of table")
    parser.add_argument("--keep", type=Path, help="a folder to keep and reuse traces and real runs")
    parser.add_argument("--analyze", type=lambda it: str(Path(it).resolve()), default=ANALYZE)
    options = parser.parse_args()
    chosen = options.programs or list(PROGRAMS)
    for unknown in set(chosen) - set(PROGRAMS):
        parser.error(f"there is no program {unknown!r}")
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder), ThreadPoolExecutor(options.jobs) as pool:
            bench = Bench(options.analyze, options.runs, pool)
            for group, share in [(CASES, 0.10), (RUNTIMES, 0.15)]:
                programs = [program for program in group if program in chosen]
                for program in programs:
                    group[program].build()
                if programs and options.only != "cures":
                    bench.columns(programs, share)
                if programs and options.only != "columns":
                    bench.first_cures(programs, share)


if __name__ == "__main__":
    main()
