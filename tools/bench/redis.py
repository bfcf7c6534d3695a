"""What recording costs a server: Redis under redis-benchmark, over loopback."""

import csv
import os
import socket
import statistics
import subprocess
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, dataclass
from pathlib import Path

from .bench import table, tracing

TRACE = "redis.bin"
TESTS = "set,get,lpush,lpop,hset"
REQUESTS = 100_000
MODES: dict[str, Callable[[], Mapping[str, str]]] = {
    "untraced": dict,
    "full trace": lambda: tracing(TRACE),
    "`--sample 64`": lambda: tracing(TRACE, sample="64"),
    "jemalloc `prof:true`": lambda: {"MALLOC_CONF": "prof:true"},
}


@dataclass(frozen=True)
class Result:
    per_second: float
    p99_milliseconds: float
    server_seconds: float
    trace_bytes: float


@contextmanager
def server(env: Mapping[str, str]) -> Iterator[tuple[int, int]]:
    """Its process id and port, once it has said that it listens there."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    with subprocess.Popen(command, env={**os.environ, **env}, stdout=subprocess.PIPE) as process:
        try:
            if not any(b"Ready to accept connections" in line for line in process.stdout or []):
                raise SystemExit(f"redis-server did not start on port {port}")
            yield process.pid, port
        finally:
            process.terminate()


def measure(env: Mapping[str, str]) -> Result:
    with server(env) as (pid, port):
        load = ["-t", TESTS, "-n", str(REQUESTS), "-r", "1000000", "-d", "100", "--csv"]
        client = ["redis-benchmark", "-h", "127.0.0.1", "-p", str(port), *load]
        output = subprocess.check_output(client, text=True, timeout=600)
        nanoseconds = int(Path(f"/proc/{pid}/schedstat").read_text().split()[0])
    tests = list(csv.DictReader(output.splitlines()))
    return Result(
        statistics.harmonic_mean(float(test["rps"]) for test in tests),
        statistics.mean(float(test["p99_latency_ms"]) for test in tests),
        nanoseconds / 1e9,
        Path(TRACE).stat().st_size if "TRACEMALLOC_OUT" in env else 0,
    )


def cost(rounds: int) -> None:
    results = [{name: measure(env()) for name, env in MODES.items()} for _ in range(rounds)]

    def median(name: str) -> Result:
        columns = zip(*(astuple(result[name]) for result in results), strict=True)
        return Result(*map(statistics.median, columns))

    def row(name: str) -> list[str]:
        result, untraced = median(name), median("untraced")
        return [
            name,
            f"{result.per_second:,.0f}",
            f"{result.per_second / untraced.per_second:.2f}×",
            f"{result.p99_milliseconds:.2f} ms",
            f"{result.server_seconds / untraced.server_seconds:.2f}×",
            f"{result.trace_bytes / 1024:,.0f} KiB" if result.trace_bytes else "",
        ]

    headings = ["Requests a second", "Over untraced", "p99", "Server's processor time", "Trace"]
    table("Redis, medians", ["Recording", *headings], map(row, MODES))
