"""What a fit changes in the whole process, and puts back, also when several run in threads."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, redirect_stdout
from functools import cache
from typing import Any, TextIO

import scipy.linalg  # noqa: F401  # Loads scipy's own BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController


class _Shared:
    """A change that the first thread to enter makes, and the last to leave undoes."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]):
        self._change = change
        self._lock = threading.Lock()
        self._n_inside = 0
        self._undo = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._undo.enter_context(self._change())
            self._n_inside += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._undo.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _on_a_passing_thread(function: Callable[[], Any]) -> Any:
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


@contextmanager
def _process_limit() -> Iterator[None]:
    """threadpoolctl 3.8 heeds only the thread that set a limit, for as long as that one lives."""
    limit = _on_a_passing_thread(lambda: _blas().limit(limits=1))
    try:
        yield
    finally:
        _on_a_passing_thread(limit.restore_original_limits)


_PROCESS_LIMIT = _Shared(_process_limit)
# Libraries add filters when they are imported, and their own guards leak in threads.
KEEPING_WARNING_FILTERS = _Shared(warnings.catch_warnings)


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, so that sums are taken in the same order on every core count.

    It is also no slower: the products are either small, or limited by the speed of memory. Some
    builds of BLAS have one limit for the process, and others one for each thread.
    """
    with _PROCESS_LIMIT, _blas().limit(limits=1):
        yield


class _Diversion:
    """Standard output, but standard error for the threads that ask."""

    asking = threading.local()

    def __init__(self, output: TextIO):
        self._output = output

    def __getattr__(self, name: str) -> Any:
        return getattr(sys.stderr if getattr(self.asking, "depth", 0) else self._output, name)


_DIVERSION = _Shared(lambda: redirect_stdout(_Diversion(sys.stdout)))


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Keep what this thread prints out of the CSV or JSON on standard output."""
    depth = getattr(_Diversion.asking, "depth", 0)
    with _DIVERSION:
        _Diversion.asking.depth = depth + 1
        try:
            yield
        finally:
            _Diversion.asking.depth = depth
