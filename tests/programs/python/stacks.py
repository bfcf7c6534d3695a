"""Calls malloc from many kinds of frame. For each block it prints its size and Python's own
traceback, innermost first."""

import asyncio
import ctypes
import os
import sys
import threading

# ctypes lets go of the GIL for each call.
malloc = ctypes.CDLL(None).malloc


def here():
    frame, places = sys._getframe(1), []
    while frame:
        places.append(f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}")
        frame = frame.f_back
    return places


def take(size):
    places, _ = here(), malloc(size)
    os.write(1, f"{size} {' '.join(places)}\n".encode())


class Shop:
    def __init__(self):
        take(1000001)


def größe():
    yield take(1000002)


async def serve():
    await asyncio.sleep(0)
    take(1000003)


Shop()
list(größe())
asyncio.run(serve())
sorted([1000004], key=take)
thread = threading.Thread(target=take, args=[1000005])
thread.start()
thread.join()
# Each piece of code is freed, and the next gets its address.
for number in range(20):
    exec(compile("\n" * number + f"take({1000010 + number})", f"made{number}.py", "exec"))
if os.fork() == 0:
    take(1000006)
    os._exit(0)
os.wait()
