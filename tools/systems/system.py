"""The systems that the packages are tested on, and how to build and run programs there."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]
TIME_LIMIT = 300

JEMALLOC = {"jemalloc": "libjemalloc.so.2"}
TCMALLOC = {"tcmalloc": "libtcmalloc_minimal.so.4"}
MIMALLOC = {"mimalloc": "libmimalloc.so.3"}


@dataclass(frozen=True)
class System:
    name: str
    glibc: str
    # The library of each allocator that make.sh installs.
    allocators: dict[str, str]
    # The system that lends its compilers and allocators, if this one is bare.
    lender: str | None = None
    flags: tuple[str, ...] = ()


SYSTEMS = [
    System("bullseye", "2.31", JEMALLOC | TCMALLOC, flags=("-Dmallinfo2=mallinfo",)),
    System("trixie", "2.41", JEMALLOC | TCMALLOC | MIMALLOC),
    System("sid", "2.43", JEMALLOC | TCMALLOC | MIMALLOC, lender="trixie"),
]


class Failure(Exception):
    pass


class Visit:
    """A folder in which programs are built, run and analyzed on one system."""

    def __init__(self, system: System, work: Path) -> None:
        self.system, self.work, self.folder = system, work, work / system.name
        self.folder.mkdir(exist_ok=True)
        self.analyze = str(work / "prefix/bin/analyze")
        self.environment: dict[str, str] = {}
        if system.lender:
            libraries = " ".join(f"/usr/lib/*/{name}" for name in system.allocators.values())
            self.enter(system.lender, "sh", "-c", f"cp {libraries} .")
            self.environment["LD_LIBRARY_PATH"] = str(self.folder)

    def enter(self, system: str, *command: str) -> str:
        script = CHECKOUT / "tools/systems/enter.sh"
        done = subprocess.run(
            [script, system, "timeout", "--kill-after=5", str(TIME_LIMIT), *command],
            cwd=self.folder,
            env=os.environ | {"SHARE": f"{self.work}:{CHECKOUT}"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise Failure(f"{' '.join(command)}: status {done.returncode}\n{done.stderr.strip()}")
        return done.stdout

    def build(self, source: str, *more: str) -> str:
        """Compiles a file of the checkout, once, and returns the command that runs it."""
        path = CHECKOUT / source
        if not (self.folder / path.stem).exists():
            compiler = "g++" if path.suffix == ".cpp" else "gcc"
            flags = ["-O2", "-g", "-pthread", *self.system.flags, *more, "-o", path.stem]
            self.enter(self.system.lender or self.system.name, compiler, str(path), *flags)
        return f"./{path.stem}"

    def run(self, *command: str, **variables: str) -> str:
        settings = [f"{name}={value}" for name, value in (self.environment | variables).items()]
        return self.enter(self.system.name, "env", *settings, *command)

    def record(self, *command: str, **variables: str) -> str:
        for old in self.folder.glob("trace*"):
            old.unlink()
        return self.run(self.analyze, "record", "--", *command, **variables)

    def ask(self, *arguments: str) -> Any:
        return json.loads(self.run(self.analyze, *arguments, "--json"))
