"""Opening a saved JSON result."""

import json
import sys
from pathlib import Path
from typing import Any

from pelcli.errors import OutputError
from pelcli.results.formats import FORMAT_VERSION


def read_saved(path: Path) -> dict[str, Any]:
    """Read a results file of this release or an earlier one; `-` is standard input."""
    try:
        content = json.loads(sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes())
    except OSError as error:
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
