"""Running independent tasks on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pelcli.errors import SpecError
from pelcli.threads import single_blas_thread

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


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
        with parallel_config("loky", inner_max_num_threads=1):
            parallel = Parallel(n_jobs=self.jobs or -1, return_as="generator_unordered")
            yield from parallel(delayed(work)(task) for task in tasks)


def _on_dask(
    address: str, work: Callable[[Any], Outcome], tasks: Iterable[Any]
) -> Iterator[Outcome]:
    try:
        from distributed import Client, as_completed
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
    with client:
        shared = client.scatter([work], broadcast=True, hash=False)[0]
        futures = client.map(_call, list(tasks), work=shared, pure=False)
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _call(task: Any, work: Callable[[Any], Outcome]) -> Outcome:
    return work(task)
