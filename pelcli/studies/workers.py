"""Running independent tasks on this machine's cores or on a Dask cluster."""

import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pelcli.errors import PelError, SpecError
from pelcli.threads import single_blas_thread
from pelcli.version import __version__

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_POLL_SECONDS = 0.1
_KILLED = (
    "A worker was killed, perhaps for lack of memory. Run the same command again, with fewer "
    "workers if so. A simulation with --out resumes from its finished draws."
)


def _follow(parent: int) -> None:
    """End this worker when pel ends, even by a signal that gives it no chance to say so."""
    import psutil

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_one_thread(function: Callable[[Task], Outcome], task: Task) -> Outcome:
    with single_blas_thread():
        return function(task)


@dataclass(frozen=True)
class Workers:
    """`jobs` local processes (default: every core), or the Dask scheduler at an address.

    `tell` gets what the user should know while the work stands still.
    """

    jobs: int | None = None
    scheduler: str | None = None
    tell: Callable[[str], None] = lambda message: None

    def run(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yield each task's outcome as it finishes, in any order."""
        from joblib import Parallel, delayed, parallel_config

        work = partial(_on_one_thread, function)
        if self.scheduler:
            yield from _on_dask(self.scheduler, work, tasks, self.tell)
            return
        with parallel_config(
            "loky", inner_max_num_threads=1, initializer=_follow, initargs=(os.getpid(),)
        ):
            parallel = Parallel(n_jobs=self.jobs or -1, return_as="generator_unordered")
            try:
                yield from parallel(delayed(work)(task) for task in tasks)
            except BrokenExecutor:
                raise PelError(_KILLED) from None


def _on_dask(
    address: str, work: Callable[[Any], Outcome], tasks: Iterable[Any], tell: Callable[[str], None]
) -> Iterator[Outcome]:
    try:
        import cloudpickle
        from distributed import Client, KilledWorker
    except ImportError:
        raise SpecError(
            '--scheduler needs Dask. Install pel with its extra: pip install ".[dask]".'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Start one with "
            "'dask scheduler', and pass the address that it prints."
        ) from None

    # Nested functions travel as code, so they run whichever release a worker has, or none.
    def release() -> str:
        try:
            from pelcli.version import __version__ as theirs
        except ImportError:
            return "none"
        return theirs

    def call(task: Any, packed: bytes, ours: str = __version__) -> tuple[str, Any]:
        theirs = release()
        return theirs, pickle.loads(packed)(task) if theirs == ours else None

    with _quiet_logs(), client:
        try:
            for theirs in client.run(release).values():
                _require_same_release(theirs)
            shared = client.submit(bytes, cloudpickle.dumps(work), pure=False)
            futures = client.map(call, list(tasks), packed=shared, pure=False)
            for future in _finishing(client, futures, tell):
                theirs, outcome = future.result()
                _require_same_release(theirs)  # A worker may have joined since.
                yield outcome
        except KilledWorker:
            raise PelError(_KILLED) from None
        except (CancelledError, OSError):
            raise PelError(
                f"Lost the Dask scheduler at {address}. Start it again, and run the same command. "
                "A simulation with --out resumes from its finished draws."
            ) from None


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Dask logs a traceback for each connection that it loses, and pel's error says it all."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers.append(logging.getLogger("distributed.client"))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _finishing(client: Any, futures: list[Any], tell: Callable[[str], None]) -> Iterator[Any]:
    """Yield the futures as they finish. Raise OSError if the scheduler goes."""
    from distributed import as_completed

    pending = as_completed(futures, loop=client.loop)
    address = client.scheduler.address
    has_workers = True
    while not pending.is_empty():
        if pending.has_ready():
            yield next(pending)
            continue
        if client.status != "running":
            raise ConnectionError(client.status)
        had_workers = has_workers
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers:
            tell(f"The Dask cluster has no worker. Waiting for one: dask worker {address}")
        time.sleep(_POLL_SECONDS)


def _require_same_release(theirs: str) -> None:
    if theirs != __version__:
        raise SpecError(
            f"A Dask worker's version of pel is {theirs}, and this one is {__version__}, so their "
            f"numbers could differ. Install the same version on every worker."
        )
