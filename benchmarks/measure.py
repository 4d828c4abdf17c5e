"""Timing, and peak memory in a fresh process."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

_STATUS = Path("/proc/self/status")


def seconds(work: Callable[[], Any], repeats: int = 7) -> float:
    """Return the median time, after one run that pays for imports and caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_bytes(warm_up: Callable[[], Any] | None, work: Callable[[], Any]) -> float:
    """Return how far `work`, its data included, raises resident memory above the warmed-up state.

    With no warm-up, it is the whole process's peak. It reads Linux's /proc, and gives NaN
    elsewhere.
    """
    if not _STATUS.exists():
        return float("nan")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, warm_up, work).result()


def _peak(warm_up: Callable[[], Any] | None, work: Callable[[], Any]) -> int:
    before = 0
    if warm_up:
        warm_up()
        before = _status("VmRSS")
    work()
    return _status("VmHWM") - before


def _status(key: str) -> int:
    return 1024 * int(re.findall(rf"{key}:\s+(\d+)", _STATUS.read_text())[0])
