"""Refusing a file or a design that would not fit in memory, before it is read or built."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from pelcli.errors import DataError

# A fit holds the design, the data that it came from, and up to two working copies.
_COPIES = 4


def machine_memory(root: Path = Path("/")) -> int:
    """Return the bytes of physical memory, or a container's, batch job's or shell's lower limit."""
    return min([_shared_memory(root), *_process_limits()])


def _process_limits() -> list[int]:
    """Return those of `ulimit -v` and `ulimit -d` that are set."""
    if sys.platform == "win32":
        return []
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [limit for limit in limits if limit != resource.RLIM_INFINITY]


@cache
def _shared_memory(root: Path) -> int:
    import psutil

    return min([psutil.virtual_memory().total, *_group_limits(root)])


def _group_limits(root: Path) -> Iterator[int]:
    """Yield the limit of this process's control group, and of each one above it, in v1 and v2."""
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):
                yield int((root / "sys/fs/cgroup" / controller / group / name).read_text())


def require_reading_memory(name: str, needed: int) -> None:
    if needed > (available := machine_memory()):
        raise DataError(
            f"Reading {name} needs about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{available / 2**30:,.1f}. Save fewer rows or columns, as Parquet."
        )


def require_memory(n_rows: int, n_columns: int, depth: int | None = None) -> None:
    """Each column takes a number for each row, unless a `depth` gives another count."""
    needed = 8 * _COPIES * n_columns * (n_rows if depth is None else depth)
    if needed > (available := machine_memory()):
        raise DataError(
            f"A design of {n_rows:,} rows and {n_columns:,} columns needs about "
            f"{needed / 2**30:,.1f} GiB of memory, and this machine has {available / 2**30:,.1f}. "
            "Use fewer rows or columns; look for a categorical column with very many levels."
        )
