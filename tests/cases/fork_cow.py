"""A master forks three workers, whose garbage collections copy the pages that they share.

With the argument "fixed" it calls gc.freeze() first. Run it with PYTHONMALLOC=malloc.
"""

import gc
import os
import sys
import time

app = [[i, None] for i in range(700000)]
if "fixed" in sys.argv:
    gc.freeze()
for _ in range(3):
    if os.fork() == 0:
        gc.collect()
        time.sleep(0.7)
        with open("/proc/self/smaps_rollup") as sums:
            own = next(line for line in sums if line.startswith("Private_Dirty"))
        print("worker", " ".join(own.split()), flush=True)
        time.sleep(0.5)
        os._exit(0)
for _ in range(3):
    os.wait()
os._exit(0)
