"""Opening a data file, whatever its format. The content decides, not the file's name."""

import gzip
import hashlib
import io
import sys
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from pelcli.errors import DataError, did_you_mean
from pelcli.reading.memory import machine_memory
from pelcli.reading.source import RawFile, Source
from pelcli.spec.schema import Data

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) or a password-protected workbook",
    b"$FL": "an SPSS file",
    b"RDX": "an R data file",
    b"X\n\0\0": "an R data file",
    b"%PDF": "a PDF",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}
_FORMAT_KEYS = {"sheet", "encoding", "separator", "header_row"}


def read_source(path: str, options: Data, expected: Collection[str] = ()) -> Source:
    """Open a file; `-` is standard input. `expected` column names help to find the header."""
    name = "standard input" if path == "-" else path
    content = _content(path)
    digest = hashlib.sha256(content).hexdigest()
    if content.startswith(b"\x1f\x8b"):
        content = _decompressed(content, name)
    if not content or content.isspace():
        raise DataError(f"{name} is empty. Check the path, or the command that made it.")
    reader, keys = _reader(content, name)
    source = reader(RawFile(name, content, options, expected))
    source.sha256, source.path = digest, None if path == "-" else Path(path)
    source.notes += [
        f"data.{key} does not apply to the format of {name}, and was not used."
        for key in sorted(_FORMAT_KEYS - keys)
        if getattr(options, key) is not None
    ]
    return source


def _reader(content: bytes, name: str) -> tuple[Callable[[RawFile], Source], set[str]]:
    """Return the format's reader, and the format keys that it heeds."""
    from pelcli.reading import binary, delimited, excel

    if content.startswith(b"PAR1"):
        return binary.read_parquet, set()
    if content.startswith((b"ARROW1", b"FEA1")):
        return binary.read_feather, set()
    old_stata = 102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    if old_stata or content.startswith(b"<stata_dta>"):
        return binary.read_stata, set()
    if content.startswith(b"PK\3\4"):
        return excel.read_excel, {"sheet", "header_row"}
    for signature, description in _UNREADABLE.items():
        if content.startswith(signature):
            raise DataError(f"{name} is {description}. Save it as CSV, .xlsx, .dta or Parquet.")
    return delimited.read_delimited, {"encoding", "separator", "header_row"}


def _content(path: str) -> bytes:
    if path == "-":
        return sys.stdin.buffer.read()
    file = Path(path)
    try:
        if file.stat().st_size > machine_memory() // 2:
            raise DataError(
                f"{path} is too large for this machine's memory. Save fewer columns, as Parquet."
            )
        return file.read_bytes()
    except OSError as error:
        hint = ""
        with suppress(OSError):
            hint = did_you_mean(file.name, (each.name for each in file.parent.iterdir()))
        hint = hint or "A path in a spec is relative to the spec."
        raise DataError(f"Cannot read the data file {path}: {error.strerror}. {hint}") from None


def _decompressed(content: bytes, name: str) -> bytes:
    limit, parts = machine_memory() // 4, io.BytesIO()
    try:
        with gzip.open(io.BytesIO(content)) as file:
            while chunk := file.read(1 << 24):
                if parts.write(chunk) and parts.tell() > limit:
                    raise DataError(
                        f"{name} unpacks to more than this machine can hold. Save fewer columns."
                    )
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(
            f"{name} is a damaged gzip file ({error}). Fetch or compress it again."
        ) from None
    return parts.getvalue()
