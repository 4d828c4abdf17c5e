"""How many threads BLAS may use."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  # Loads scipy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

_LOCK = threading.Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, so that sums are taken in the same order on every core count.

    It is also no slower: the products are either small, or limited by the speed of memory.
    The limit is the whole process's, so only the last thread to leave lifts it.
    """
    with _LOCK:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            if first := _limits.pop():
                first.restore_original_limits()
