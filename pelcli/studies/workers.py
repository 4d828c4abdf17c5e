"""Running independent tasks on this machine's cores or on a Dask cluster."""

import os
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pelcli.errors import PelError, SpecError
from pelcli.threads import single_blas_thread
from pelcli.version import __version__

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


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
    """`jobs` local processes (default: every core), or the Dask scheduler at an address."""

    jobs: int | None = None
    scheduler: str | None = None

    def run(self, function: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
        """Yield each task's outcome as it finishes, in any order."""
        from joblib import Parallel, delayed, parallel_config

        work = partial(_on_one_thread, function)
        if self.scheduler:
            yield from _on_dask(self.scheduler, work, tasks)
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
    address: str, work: Callable[[Any], Outcome], tasks: Iterable[Any]
) -> Iterator[Outcome]:
    try:
        import cloudpickle
        from distributed import Client, KilledWorker, as_completed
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

    with client:
        for theirs in client.run(release).values():
            _require_same_release(theirs)
        shared = client.submit(bytes, cloudpickle.dumps(work), pure=False)
        futures = client.map(call, list(tasks), packed=shared, pure=False)
        for future in as_completed(futures, loop=client.loop):
            try:
                theirs, outcome = future.result()
            except (KilledWorker, CancelledError):
                raise PelError(_KILLED) from None
            _require_same_release(theirs)  # A worker may have joined since.
            yield outcome


def _require_same_release(theirs: str) -> None:
    if theirs != __version__:
        raise SpecError(
            f"A Dask worker's version of pel is {theirs}, and this one is {__version__}, so their "
            f"numbers could differ. Install the same version on every worker."
        )
