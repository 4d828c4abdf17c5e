"""Refusing a design that would not fit in memory, before it is built."""

import os
from contextlib import suppress
from pathlib import Path

from pelcli.errors import DataError

# A fit holds the design, the data that it came from, and up to two working copies.
_COPIES = 4
_ASSUMED_BYTES = 64 << 30


def machine_memory() -> int:
    """Return the bytes of physical memory, or the container's limit if that is lower."""
    total = _ASSUMED_BYTES
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(n_rows: int, n_columns: int, n_parameters: int = 0) -> None:
    needed = 8 * _COPIES * n_columns * (n_rows + n_parameters)
    if needed > (available := machine_memory()):
        raise DataError(
            f"A design of {n_rows:,} rows and {n_columns:,} columns needs about "
            f"{needed / 2**30:,.0f} GiB of memory, and this machine has {available / 2**30:,.0f}. "
            "Use fewer rows or columns; look for a categorical column with very many levels."
        )
