"""The programs whose predictions are compared with real runs, and how to run one."""

import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bench.bench import ROOT, WORKLOADS

SERVICES = WORKLOADS / "services"
IDLE_SECONDS = 13
PATIENCE_SECONDS = 900


def wait_until(condition: Callable[[], bool], process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            raise SystemExit(f"{process.args!r} ended or hung")
        time.sleep(0.1)


def call(command: Sequence[str], folder: Path) -> None:
    subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=PATIENCE_SECONDS)


@dataclass(frozen=True)
class Case:
    """A program of tests/cases. It idles and measures itself."""

    source: str
    arguments: Sequence[str] = ()

    def build(self) -> None:
        compiler = "g++" if self.source.endswith(".cpp") else "gcc"
        source = ROOT / "tests/cases" / self.source
        if not Path(source.stem).exists():
            call([compiler, "-O2", "-g", "-pthread", str(source), "-o", source.stem], Path.cwd())

    def run(self, environment: Mapping[str, str], recorder: Sequence[str] = ()) -> float:
        """Its anonymous RSS in MiB."""
        command = [*recorder, f"./{Path(self.source).stem}", *self.arguments]
        variables = {**os.environ, **environment, "IDLE": str(IDLE_SECONDS)}
        done = subprocess.run(
            command, env=variables, check=True, capture_output=True, timeout=PATIENCE_SECONDS
        )
        return float(re.findall(rb"RssAnon ([\d.]+)", done.stdout)[-1])


@dataclass(frozen=True)
class Service:
    """Runs in an empty folder until it has printed `ready`, `load` is done and it has idled."""

    command: Sequence[str]
    ready: str = "DONE"
    environment: Mapping[str, str] = field(default_factory=dict)
    prepare: Sequence[str] = ()
    load: Callable[[Path], None] = lambda _: None
    stop: signal.Signals = signal.SIGKILL
    # Run once, in the folder that `{built}` names.
    builder: Sequence[str] = ()

    def build(self) -> None:
        if self.builder:
            call(self.builder, Path.cwd())

    def run(self, environment: Mapping[str, str], recorder: Sequence[str] = ()) -> float:
        """Its anonymous RSS in MiB."""
        with tempfile.TemporaryDirectory() as name, Path(name, "log").open("wb") as log:
            folder = Path(name)
            places = {"folder": folder, "built": Path.cwd()}
            if self.prepare:
                call([word.format(**places) for word in self.prepare], folder)
            process = subprocess.Popen(
                [*recorder, *(word.format(**places) for word in self.command)],
                cwd=folder,
                env={**os.environ, **self.environment, **environment},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            try:
                return self.measure(process, folder, is_recorded=bool(recorder))
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()

    def measure(self, process: subprocess.Popen[bytes], folder: Path, is_recorded: bool) -> float:
        wait_until(lambda: self.ready.encode() in (folder / "log").read_bytes(), process)
        self.load(folder)
        time.sleep(IDLE_SECONDS)
        pid = process.pid
        if is_recorded:
            pid = int(Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0])
        status = Path(f"/proc/{pid}/status").read_text()
        os.kill(pid, self.stop)
        process.wait(PATIENCE_SECONDS)
        return int(re.findall(r"RssAnon:\s+(\d+)", status)[0]) / 1024


def load_mariadb(folder: Path) -> None:
    command = ["mariadb", "--no-defaults", "-S", "socket", "-e", f"source {SERVICES}/reports.sql"]
    clients = [subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) for _ in range(16)]
    if any([client.wait(PATIENCE_SECONDS) for client in clients]):
        raise SystemExit("a MariaDB client failed")


def load_redis(folder: Path) -> None:
    """Fills a cache, of which one key in ten lasts."""
    fill = "for i = 1, 200000 do redis.call('set', i, string.rep('x', 100 + i * 7919 % 1500)) end"
    expire = "for i = 1, 200000 do if i % 10 > 0 then redis.call('del', i) end end"
    for script in [fill, expire]:
        call(["redis-cli", "-e", "-s", "socket", "eval", script, "0"], folder)


def java(*options: str) -> Service:
    command = ["java", *options, "-XX:MaxDirectMemorySize=1g", "-cp", "{built}", "Zip"]
    return Service(command, builder=["javac", "-d", ".", f"{SERVICES}/Zip.java"])


CASES: dict[str, Case | Service] = {
    "sessions_live_on": Case("sessions_live_on.c"),
    "idle_after_burst": Case("idle_after_burst.c", ["0"]),
    "arena_tops": Case("arena_tops.c"),
    "idle_thread_caches": Case("idle_thread_caches.c"),
    "brk_top": Case("brk_top.c", ["reserve"]),
    "realloc_shrink": Case("realloc_shrink.c"),
    "huge_pages": Case("huge_pages.c"),
    "vector_doubling": Case("vector_doubling.cpp"),
}

MARIADB_OPTIONS = ["--no-defaults", "--innodb-log-file-size=16M"]
MARIADB_OPTIONS += ["--user=root"] if os.geteuid() == 0 else []
MARIADB = Service(
    ["/usr/sbin/mariadbd", *MARIADB_OPTIONS, "--datadir={folder}/data", "--socket={folder}/socket"]
    + ["--skip-networking", "--skip-grant-tables"],
    ready="ready for connections",
    builder=["mariadb-install-db", *MARIADB_OPTIONS, "--datadir=./mariadb", "--skip-test-db"],
    prepare=["cp", "-r", "{built}/mariadb", "data"],
    load=load_mariadb,
)

RUNTIMES: dict[str, Case | Service] = {
    "java-1g": java("-Xms1g", "-Xmx1g"),
    "java-128m": java("-Xmx128m"),
    "ruby": Service(["ruby", f"{SERVICES}/threads.rb"]),
    "sharp": Service(["node", f"{SERVICES}/sharp.js"], environment={"UV_THREADPOOL_SIZE": "8"}),
    "pandas": Service(["python3", f"{SERVICES}/frames.py"]),
    "mariadb": MARIADB,
    "mariadb-shutdown": replace(MARIADB, stop=signal.SIGTERM),
    # Each `waitforcompaction` sleeps for 5 s or more.
    "rocksdb": Service(
        ["db_bench", "--db=data", "--benchmarks=fillrandom,readrandom" + ",waitforcompaction" * 9]
        + ["--threads=4", "--num=100000", "--writes=30000", "--reads=30000", "--value_size=1000"]
        + ["--cache_size=67108864", "--write_buffer_size=33554432", "--compression_type=none"]
        + ["--seed=1"],
        ready="readrandom   :",
    ),
    "redis": Service(
        ["redis-server", "--port", "0", "--unixsocket", "socket", "--save", ""],
        ready="eady to accept connections",
        load=load_redis,
    ),
}
