"""Prints the tables of docs/accuracy.md that compare services' predicted RSS with real runs."""

import argparse
import contextlib
import json
import statistics
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes.util import find_library
from pathlib import Path

from bench.bench import ANALYZE, ROOT, table

from tables.programs import CASES, RUNTIMES, call

PROGRAMS = CASES | RUNTIMES
JEMALLOC = {"LD_PRELOAD": "libjemalloc.so.2"}

# Each column's allocator as `--with` names it, and the environment that gives it to a real run.
COLUMNS = {
    "glibc": ("glibc", {}),
    "trim": ("glibc:trim=1s", {"LD_PRELOAD": "{here}/trim.so"}),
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


def really_reached(program: str, column: str, run: int) -> float:
    kept = Path(f"{program}.{column}.{run}.txt")
    if not kept.exists():
        variables = {name: it.format(here=Path.cwd()) for name, it in COLUMNS[column][1].items()}
        kept.write_text(str(PROGRAMS[program].run(variables)))
    return float(kept.read_text())


def predicted(program: str, analyze: str) -> dict[str, float]:
    trace = Path(f"{program}.bin").resolve()
    if not trace.exists():
        PROGRAMS[program].run({}, [analyze, "record", "-o", str(trace), "--"])
    names = (f"--with={COLUMNS[column][0]}" for column in columns_of(program))
    report = json.loads(subprocess.check_output([analyze, "replay", trace, "--json", *names]))
    figures = (row["final_rss_bytes"] / (1 << 20) for row in report["results"])
    return dict(zip(columns_of(program), figures, strict=True))


def is_close(told: float, real: Sequence[float], share: float) -> bool:
    """Among the real runs, or within `share` or 3 MiB of their median."""
    middle = statistics.median(real)
    return min(real) <= told <= max(real) or abs(told - middle) <= max(share * middle, 3)


def cell(told: float, real: Sequence[float], share: float) -> str:
    low, high, shown = (f"{it:.{int(it < 10)}f}" for it in [min(real), max(real), told])
    text = f"{low} / {shown}" if low == high else f"{low}–{high} / {shown}"
    return text if is_close(told, real, share) else f"**{text}**"


def compare(programs: Sequence[str], share: float, options: argparse.Namespace) -> None:
    runs = range(options.runs)
    for program in programs:
        PROGRAMS[program].build()
    with ThreadPoolExecutor(options.jobs) as pool:
        real = {
            (program, column, run): pool.submit(really_reached, program, column, run)
            for run in runs
            for program in programs
            for column in columns_of(program)
        }
        told = list(pool.map(lambda program: predicted(program, options.analyze), programs))
    columns = [it for it in COLUMNS if any(it in figures for figures in told)]

    def row(program: str, figures: dict[str, float]) -> list[str]:
        cells = {
            column: cell(figure, [real[program, column, it].result() for it in runs], share)
            for column, figure in figures.items()
        }
        return [program, *(cells.get(column, "") for column in columns)]

    title = f"Real / predicted RssAnon in MiB; bold is off by over {share:.0%}"
    table(title, ["Program", *columns], map(row, programs, told))


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/tables/accuracy.sh", description=__doc__)
    parser.add_argument("programs", nargs="*", help=f"any of {', '.join(PROGRAMS)}; all by default")
    parser.add_argument("--runs", type=int, default=3, help="real runs for each cell")
    parser.add_argument("--jobs", type=int, default=4, help="programs to run at once")
    parser.add_argument("--keep", type=Path, help="a folder to keep and reuse traces and real runs")
    parser.add_argument("--analyze", type=lambda it: str(Path(it).resolve()), default=ANALYZE)
    options = parser.parse_args()
    chosen = options.programs or list(PROGRAMS)
    for unknown in set(chosen) - set(PROGRAMS):
        parser.error(f"there is no program {unknown!r}")
    with tempfile.TemporaryDirectory(dir=ROOT / "target") as temporary:
        folder = options.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        with contextlib.chdir(folder):
            trim = str(ROOT / "tools/tables/trim.c")
            if not Path("trim.so").exists():
                call(["gcc", "-shared", "-fPIC", "-pthread", trim, "-o", "trim.so"], Path.cwd())
            for group, share in [(CASES, 0.10), (RUNTIMES, 0.15)]:
                if programs := [program for program in group if program in chosen]:
                    compare(programs, share, options)


if __name__ == "__main__":
    main()
