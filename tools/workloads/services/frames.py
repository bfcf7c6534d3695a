"""A data pipeline: 4 threads read CSV, write and read Parquet, keep summaries, and then idle."""

import gc
import io
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

ROWS = 200_000

random = np.random.default_rng(1)
columns = {
    "key": random.integers(0, 5000, ROWS),
    "value": random.random(ROWS),
    "user": [f"user-{row}-{'x' * (row % 60)}" for row in range(ROWS)],
}
csv = pd.DataFrame(columns).to_csv(index=False).encode()
del columns
kept = []


def job(_: int) -> pd.Series:
    parquet = io.BytesIO()
    pd.read_csv(io.BytesIO(csv)).to_parquet(parquet)
    frame = pd.read_parquet(parquet)
    kept.extend(frame.to_dict("records")[::500])
    return frame.groupby("key")["value"].mean()


pool = ThreadPoolExecutor(4)
summaries = list(pool.map(job, range(6)))
gc.collect()
print("DONE", flush=True)
while True:
    time.sleep(0.25)
    summaries[0].sum()
