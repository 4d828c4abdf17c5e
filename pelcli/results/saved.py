"""Opening a saved JSON result."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pelcli.errors import OutputError
from pelcli.results.formats import FORMAT_VERSION
from pelcli.streams import standard_input


def saved_file(path: Path) -> Path:
    """Return the path itself or, for a folder, the results file in it."""
    candidates = [path / name for name in ("results.json", "stability.json", "simulation.json")]
    return next(filter(Path.exists, candidates), candidates[0]) if path.is_dir() else path


@contextmanager
def intact(paths: Sequence[Path]) -> Iterator[None]:
    """Blame the file when its content turns out not to have the saved form."""
    try:
        yield
    except (KeyError, TypeError, IndexError, StopIteration) as error:
        raise OutputError(
            f"{' or '.join(map(str, paths))} is not as pel saved it ({error!r}). Run pel again to "
            "make it anew."
        ) from error


def read_saved(path: Path) -> dict[str, Any]:
    """Read a results file of this release or an earlier one; `-` is standard input."""
    try:
        content = json.loads(standard_input(OutputError) if str(path) == "-" else path.read_bytes())
    except OSError as error:
        if left := next(path.parent.glob(".pel-*"), None):
            raise OutputError(
                f"A run was killed while it saved to {path.parent}, so the files there are not a "
                f"whole set. Run it again. What was there before is in {left}."
            ) from None
        raise OutputError(
            f"Cannot read {path}: {error.strerror}. Save results with 'pel estimate --out DIR'."
        ) from None
    except (ValueError, RecursionError):
        content = None
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise OutputError(f"{path} is not a results file of pel, or is cut short. Run pel again.")
    if version > FORMAT_VERSION:
        raise OutputError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pel."
        )
    return content
