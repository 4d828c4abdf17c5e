"""A release of pel from the git history, fitting in a process of its own beside today's."""

import multiprocessing
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import resident_bytes

ROOT = Path(__file__).parent.parent
_tables: dict[Path, pd.DataFrame] = {}


@contextmanager
def source_at(commit: str) -> Iterator[Path]:
    """Yield a folder with the package as it was. Raise CalledProcessError without the history."""
    archive = subprocess.check_output(["git", "archive", commit, "pelcli"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def worker(source: Path) -> ProcessPoolExecutor:
    """Return one process, which imports pel from this folder."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _use, (source,))


def _use(source: Path) -> None:
    for name in [name for name in sys.modules if name.partition(".")[0] == "pelcli"]:
        del sys.modules[name]
    sys.path.insert(0, str(source))


def timed_fit(path: Path, columns: list[str], spec: dict[str, Any]) -> tuple[float, float]:
    """Fit a saved matrix. Return the seconds, and the process's peak memory so far."""
    import pelcli

    assert Path(pelcli.__file__).is_relative_to(sys.path[0])
    if path not in _tables:
        _tables[path] = pd.DataFrame(np.load(path).T, columns=columns, copy=False)
    start = time.perf_counter()
    pelcli.estimate(spec, _tables[path])
    return time.perf_counter() - start, resident_bytes("VmHWM")
