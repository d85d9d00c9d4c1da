"""The control for `sweep`: what a second core gives to bare matrix products, with nothing of ours in the way."""

import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import spread

ROUNDS = 15


def products_in_a_second(core):
    os.sched_setaffinity(0, [core])
    batch, weights = np.ones((1000, 128), np.float32), np.ones((128, 128), np.float32)
    count, until_s = 0, time.perf_counter() + 1
    while time.perf_counter() < until_s:
        np.matmul(batch, weights)
        count += 1
    return count


def measure():
    cores = sorted(os.sched_getaffinity(0))[:2]
    with ProcessPoolExecutor(2) as pool:
        rounds = [[sum(pool.map(products_in_a_second, some)) for some in (cores[:1], cores)] for _ in range(ROUNDS)]
    return {"bare_speedup_on_two_cores": spread([two / one for one, two in rounds])}
