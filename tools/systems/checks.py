"""What must hold on every system. To add a check, add a row to a table or to `checks`."""

import re
import resource
from collections.abc import Callable, Iterator
from functools import partial

from .system import Failure, System, Visit

MIB = 1 << 20
PAGE = 4096

# The kind of diagnosis and the function that it blames, for each program in tests/cases.
CASES = {
    "survivors": ("pinned", "remember_key"),
    "threshold": ("releasable", "decode_frame"),
    "arenas": ("arenas", "build_node"),
    "aligned": ("aligned", "new_matrix"),
}

# Settings of glibc as replay names them, and as a real run gets them.
SETTINGS: dict[str, dict[str, str]] = {
    "glibc": {},
    "glibc:arena_max=1": {"MALLOC_ARENA_MAX": "1"},
    "glibc:mmap_threshold=128K": {"MALLOC_MMAP_THRESHOLD_": "131072"},
}

# By the size of each block of programs/stacks.cpp, functions that its stack has in this order.
STACKS = {
    1001: ["keep", "plain", "main"],
    1002: ["keep", "compare", "sorts", "main"],
    1003: ["keep", "on_signal", "raises", "main"],
    1004: ["keep", "in_thread"],
    1005: ["with_new", "main"],
}


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Failure(f"{what} is {found}, not {wanted}")


def glibc_version(visit: Visit) -> None:
    visit.record("ls", "/")
    expect("glibc", visit.ask("frag")["program"]["glibc_version"], visit.system.glibc)


def debian_package(visit: Visit) -> None:
    """Installs over copies of /usr and /var, which go with the command's mounts."""
    script = """
        mkdir -p layers && mount -t tmpfs none layers
        for top in usr var; do
            mkdir layers/$top layers/$top.work
            layers=lowerdir=/$top,upperdir=layers/$top,workdir=layers/$top.work
            mount -t overlay none -o $layers /$top
        done
        dpkg --no-triggers --install ../dist/tracemalloc_*.deb
        LD_PRELOAD=libtracemalloc.so ls && analyze frag
    """
    visit.run("sh", "-ec", script)


def heap_size(visit: Visit, threads: int) -> None:
    """At each marker the program prints the heap size that glibc itself reports."""
    program = visit.build("tests/programs/tracer/heap_size.c")
    printed = visit.record(program, "phases", str(threads)).splitlines()
    expect("heap_sampled", visit.ask("frag")["program"]["heap_sampled"], False)
    # The program allocates 777 bytes just before each marker.
    events = visit.ask("dump", "--op", "free", "--min-size", "777", "--max-size", "777")["events"]
    recorded = [event["heap"] for event in events[1:]]
    # A heap is whole pages, but glibc 2.43's own count gains 16 bytes when it remaps a block.
    expect("the heap size", recorded, [int(line.split()[0]) // PAGE * PAGE for line in printed])


def stacks(visit: Visit) -> None:
    visit.record(visit.build("tools/systems/programs/stacks.cpp"))
    for size, wanted in STACKS.items():
        sizes = ["--min-size", str(size), "--max-size", str(size)]
        sites = visit.ask("sites", "--by", "leaked", "--stacks", *sizes)["sites"]
        frames = [frame for site in sites for it in site["stacks"] for frame in it["frames"]]
        found = [frame["function"] for frame in frames if frame["function"] in wanted]
        expect(f"the stack of the {size} bytes", found, wanted)


def unwinding(visit: Visit) -> None:
    """The packaged library is linked differently, and exceptions must still pass through it."""
    program = visit.build("tools/systems/programs/unwinding.cpp")
    allocator = visit.build("tools/systems/programs/exiting_malloc.c", "-shared", "-fPIC")
    printed = visit.record(program, LD_PRELOAD=allocator).split()
    expect("the output", printed, ["destroyed", "caught", "destroyed", "exited"])


def many_holes(visit: Visit, tunables: str) -> None:
    def processor_time(run: Callable[..., str]) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run(program, GLIBC_TUNABLES=tunables)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    program = visit.build("tools/systems/programs/many_holes.c")
    untraced, traced = processor_time(visit.run), processor_time(visit.record)
    # A stall costs minutes, so this is far from both a stall and a busy machine's noise.
    if traced > 5 * untraced + 2:
        raise Failure(
            f"it takes {traced:.1f} s of processor time traced, {untraced:.1f} s untraced"
        )


def trimming(visit: Visit) -> None:
    """The program fails unless its free pages leave RAM."""
    program = visit.build("tests/programs/trim/service.c")
    library = visit.run(visit.analyze, "lib", "--trim").strip()
    for mode in ["quiet", "fork", "exec"]:
        visit.run(program, mode, LD_PRELOAD=library, MALLOC_TRIM_PERIOD="50ms")


def small_program(visit: Visit, allocator: str) -> None:
    """Address space that an allocator only reserves is not part of its heap."""
    visit.record("perl", "-e", "1", LD_PRELOAD=visit.system.allocators[allocator])
    frag = visit.ask("frag")
    expect("the allocator", frag["program"]["allocator"], allocator)
    if not frag["peak_live_bytes"] <= (frag["peak_heap_bytes"] or 0) <= 64 * MIB:
        raise Failure(f"perl -e 1 has a heap of {frag['peak_heap_bytes']} bytes")


def diagnosis(visit: Visit, case: str) -> None:
    # With one core, glibc would by default make too few arenas.
    visit.record(visit.build(f"tests/cases/{case}.c"), MALLOC_ARENA_MAX="16")
    found = visit.ask("frag")["diagnosis"]
    named = (found["kind"], (found["site"] or {}).get("function"))
    # Newer versions of glibc reuse the holes, and leave a heap of 4 MiB in place of 50.
    if case == "aligned" and visit.system.glibc >= "2.41":
        expect("a small heap", visit.ask("frag")["final_heap_bytes"] < 10 * MIB, True)
    else:
        expect("the diagnosis", named, CASES[case])


def replay(visit: Visit, case: str) -> None:
    """Predicted RSS is within 10% or 3 MiB of an untraced run's, under each allocator."""

    def errors(allocator: str, variables: dict[str, str]) -> Iterator[str]:
        row = visit.ask("replay", "--with", allocator)["results"][0]
        expect(f"the status of {allocator}", row["status"], "completed")
        printed = re.findall(r"(\w+)_kib=(\d+)", visit.run(program, **variables))
        expect("the number of figures printed", len(printed), 2)
        for name, kib in printed:
            told, real = row[f"{name}_bytes"], int(kib) << 10
            if abs(told - real) > max(real / 10, 3 * MIB):
                yield f"{allocator}: {name} is {told / MIB:.1f} MiB, really {real / MIB:.1f}"

    program = visit.build(f"tests/cases/{case}.c")
    visit.record(program)
    libraries = {name: {"LD_PRELOAD": path} for name, path in visit.system.allocators.items()}
    wrong = []
    for allocator, variables in (SETTINGS | libraries).items():
        # Some allocators purge by the clock, so a run that was held up can differ.
        for _ in range(3):
            if not (found := list(errors(allocator, variables))):
                break
        wrong += found
    if wrong:
        raise Failure("\n".join(wrong))


def checks(system: System) -> dict[str, Callable[[Visit], None]]:
    return {
        "glibc version": glibc_version,
        "debian package": debian_package,
        "heap size, 1 thread": partial(heap_size, threads=1),
        "heap size, 4 threads": partial(heap_size, threads=4),
        "stacks": stacks,
        "unwinding": unwinding,
        "trimming": trimming,
        "many holes": partial(many_holes, tunables=""),
        # From glibc 2.35, this makes the tracer sample the heap size.
        "many holes, huge pages": partial(many_holes, tunables="glibc.malloc.hugetlb=2"),
        **{f"under {name}": partial(small_program, allocator=name) for name in system.allocators},
        **{f"diagnosis of {case}": partial(diagnosis, case=case) for case in CASES},
        **{f"replay of {case}": partial(replay, case=case) for case in CASES},
    }
