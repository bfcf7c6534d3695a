"""For how long a snapshot stops a process."""

import re
import subprocess

from .bench import ANALYZE, run, table

BLOCKS = 10_000_000
# Holds a GiB in that many blocks until its input ends.
HOLDER = f"""
import ctypes, sys
malloc = ctypes.CDLL(None).malloc
for _ in range({BLOCKS}):
    malloc(100)
print(flush=True)
sys.stdin.read()
"""


def cost(rounds: int) -> None:
    pipe = subprocess.PIPE
    with subprocess.Popen(["/usr/bin/python3", "-c", HOLDER], stdin=pipe, stdout=pipe) as holder:
        next(iter(holder.stdout or []))
        command = [ANALYZE, "snapshot", "--pid", str(holder.pid), "-o", "snapshot.bin"]
        said = [subprocess.run(command, capture_output=True, text=True) for _ in range(rounds)]
        whole = min(run(command).seconds for _ in range(rounds))
    stops = (re.findall(r"for ([\d.]+) (m?s)", it.stderr)[0] for it in said)
    stop = min(float(number) / (1000 if unit == "ms" else 1) for number, unit in stops)
    row = [f"1 GiB in {BLOCKS:,} blocks", f"{stop:.2f} s", f"{whole:.2f} s"]
    table("Snapshots", ["Heap", "The process stands still", "The whole command"], [row])
