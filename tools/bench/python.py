"""What Python's frames and its pool cost beside memray, and whether the two agree."""

import subprocess
from collections import Counter
from collections.abc import Iterator
from functools import partial
from json import loads
from pathlib import Path

from .bench import ANALYZE, REAL, ROOT, Cost, interleaved, run, table, tracing

# Prints each line's bytes at the peak, as memray has them.
READ_PEAK = """
import json, memray
records = memray.FileReader("peer.memray").get_high_watermark_allocation_records()
print(json.dumps([[*it.stack_trace(1)[0][1:], it.size] for it in records if it.stack_trace(1)]))
"""


def cost(rounds: int) -> None:
    installer = [str(ROOT / "tools/venv.sh"), "memray", "memray==1.*"]
    python = subprocess.check_output(installer, text=True).strip() + "/python"
    script = REAL["python"][1]

    def ours(allocator: str, **settings: str) -> Cost:
        return run([python, script], {"PYTHONMALLOC": allocator, **tracing("py.bin", **settings)})

    def memray(allocator: str, *flags: str) -> Cost:
        command = [python, "-m", "memray", "run", "-qf", "-o", "peer.memray", *flags, script]
        return run(command, {"PYTHONMALLOC": allocator})

    def rows() -> Iterator[list[str]]:
        for allocator, flags in [("pymalloc", ["--trace-python-allocators"]), ("malloc", [])]:
            contenders = {
                "native": partial(run, [python, script], {"PYTHONMALLOC": allocator}),
                "plain": partial(ours, allocator, python="off", pymalloc="off"),
                "ours": partial(ours, allocator),
                "both": partial(memray, allocator, "--native", *flags),
                "peer": partial(memray, allocator, *flags),
            }
            best = interleaved(rounds, contenders)
            ratios = (best[name] / best["native"] for name in ["plain", "ours", "peer", "both"])
            yield [f"`{allocator}`", f"{best['native']:.2f} s", *(f"{it:.2f}×" for it in ratios)]

    headings = ["`PYTHONMALLOC`", "Native", "Native frames, no pool", "Both kinds of frame"]
    table("Python", [*headings, "memray, Python frames", "memray, both kinds"], rows())
    compare_lines(python)


def compare_lines(python: str) -> None:
    peers: Counter[str] = Counter()
    for file, line, size in loads(subprocess.check_output([python, "-c", READ_PEAK])):
        peers[f"{Path(file).name}:{line}"] += size
    ours: Counter[str] = Counter()
    listing = subprocess.check_output([ANALYZE, "sites", "py.bin", "--by", "live", "--json"])
    for site in loads(listing)["sites"]:
        ours[f"{Path(site['file'] or '').name}:{site['line']}"] += site["bytes"]
    rows = ([line, f"{ours[line]:,}", f"{size:,}"] for line, size in peers.most_common(3))
    table("Bytes at the peak, of memray's leading lines", ["Line", "Ours", "memray"], rows)
