"""Opening a data file."""

import hashlib
import io
import sys
from pathlib import Path

import pandas as pd

from pelcli.data.source import Source, frame_source
from pelcli.errors import DataError


def read_source(path: str) -> Source:
    """Read a CSV or Parquet file; `-` is standard input."""
    try:
        content = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
        parquet = content.startswith(b"PAR1")
        stream = io.BytesIO(content)
        frame = pd.read_parquet(stream) if parquet else pd.read_csv(stream, dtype=str)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read the data file {path}: {error}.") from None
    source = frame_source(frame, path)
    source.row_numbers, source.row_word = range(1, len(frame) + 1), "row"
    source.sha256, source.path = hashlib.sha256(content).hexdigest(), Path(path)
    return source
