"""Runs programs in turn and measures them."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from json import loads
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
ANALYZE = str(ROOT / "target/release/analyze")
LIBRARY = str(ROOT / "target/release/libtracemalloc.so")
WORKLOADS = ROOT / "tools/workloads"
REPEATABLE = {"PYTHONMALLOC": "malloc", "PYTHONHASHSEED": "0", "PERL_HASH_SEED": "0"}

CHURN = {
    "churn, 1 thread": ["./churn", "1", "5000000"],
    "churn, 2 threads": ["./churn", "2", "2500000"],
}
REAL = {
    "sqlite": ["sqlite3", ":memory:", f".read '{WORKLOADS}/orders.sql'"],
    "python": ["/usr/bin/python3", f"{WORKLOADS}/parse.py"],
    "perl": ["perl", f"{WORKLOADS}/hashes.pl"],
    "maps": ["./maps"],
}


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_rss_bytes: int


def build_workloads() -> None:
    """Builds them in the current directory."""
    for source in ["churn.c", "hoard.c", "pauses.c", "maps.cpp"]:
        compiler = "gcc" if source.endswith(".c") else "g++"
        run([compiler, "-O2", "-g", "-pthread", f"{WORKLOADS}/{source}", "-o", Path(source).stem])


def run(command: Sequence[str], env: Mapping[str, str] | None = None) -> Cost:
    quiet = subprocess.DEVNULL
    environment = {**os.environ, **REPEATABLE, **(env or {})}
    start = time.perf_counter()
    process = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != 0:
        raise SystemExit(f"{' '.join(command)} failed with status {process.returncode}")
    return Cost(seconds, usage.ru_maxrss * 1024)


def tracing(trace: str, **settings: str) -> dict[str, str]:
    """The environment for a run that writes `trace`, which is removed first."""
    Path(trace).unlink(missing_ok=True)
    variables = {f"TRACEMALLOC_{name.upper()}": value for name, value in settings.items()}
    return {"LD_PRELOAD": LIBRARY, "TRACEMALLOC_OUT": trace, **variables}


def frag(trace: str) -> Any:
    return loads(subprocess.check_output([ANALYZE, "frag", trace, "--json"]))


def interleaved(rounds: int, contenders: Mapping[str, Callable[[], Cost]]) -> dict[str, float]:
    """Each contender's best time. They take turns, so that a slow spell hits them all."""
    times = [{name: race().seconds for name, race in contenders.items()} for _ in range(rounds)]
    return {name: min(round_times[name] for round_times in times) for name in contenders}


def table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints Markdown, a row as soon as it is measured."""
    print(f"\n## {title}\n\n| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def mean_row(columns: Sequence[Sequence[float]], formats: Sequence[str]) -> list[str]:
    """The geometric means of rows of figures; an empty format leaves its cell blank."""
    cells = zip(zip(*columns, strict=True), formats, strict=True)
    means = (
        form.format(statistics.geometric_mean(column)) if form else "" for column, form in cells
    )
    return ["**real programs, geometric mean**", *means]
