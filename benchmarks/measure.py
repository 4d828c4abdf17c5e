"""Timing, and peak memory in a fresh process."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

_STATUS = Path("/proc/self/status")
Pair = tuple[float, float]


def seconds(work: Callable[[], Any], repeats: int = 7) -> float:
    """Return the median time, after one run that pays for imports and caches."""
    work()
    return statistics.median(_once(work) for _ in range(repeats))


def in_turn(ours: Callable[[], Any], theirs: Callable[[], Any], repeats: int) -> list[Pair]:
    """Time two jobs one after the other, again and again, so that both meet the same load."""
    ours()
    theirs()
    return [(_once(ours), _once(theirs)) for _ in range(repeats)]


def ratio(pairs: Sequence[Pair]) -> str:
    """Word the median ratio of the pairs, and each one's median."""
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    middle = statistics.median(first / second for first, second in pairs)
    return f"{middle:.2f} times the time ({ours:.3g} s, {theirs:.3g} s)"


def _once(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_bytes(warm_up: Callable[[], Any] | None, work: Callable[[], Any]) -> float:
    """Return how far `work`, its data included, raises resident memory above the warmed-up state.

    With no warm-up, it is the whole process's peak.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_peak, warm_up, work).result()


def _peak(warm_up: Callable[[], Any] | None, work: Callable[[], Any]) -> float:
    before = 0.0
    if warm_up:
        warm_up()
        before = resident_bytes("VmRSS")
    work()
    return resident_bytes("VmHWM") - before


def resident_bytes(key: str) -> float:
    """Return the process's present (VmRSS) or peak (VmHWM) memory; NaN without Linux's /proc."""
    if not _STATUS.exists():
        return float("nan")
    return 1024 * int(re.findall(rf"{key}:\s+(\d+)", _STATUS.read_text())[0])
