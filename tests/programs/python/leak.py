"""Keeps 20,000 small strings in each of 60 rounds, and then waits to be killed if asked to."""

import os
import sys
import time

kept = [None] * 1200000


def remember(turn):
    for index in range(turn * 20000, (turn + 1) * 20000):
        kept[index] = f"{index:050}"


for turn in range(60):
    remember(turn)
    time.sleep(0.03)
print("done", flush=True)
if "wait" in sys.argv:
    time.sleep(600)
os._exit(0)
