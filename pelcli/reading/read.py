"""Opening a data file, whatever its format. The content decides, not the file's name."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from pelcli.errors import DataError, did_you_mean
from pelcli.reading.memory import machine_memory, require_reading_memory
from pelcli.reading.source import RawFile, Source
from pelcli.spec.schema import Data

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old Excel (.xls) or a password-protected workbook",
    b"%PDF": "a PDF",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}
_PACKED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ": lzma.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
}
_SAS = (bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB")
_FORMAT_KEYS = {"sheet", "encoding", "separator", "header_row"}


def read_source(path: str, options: Data, expected: Collection[str] = ()) -> Source:
    """Open a file; `-` is standard input. `expected` column names help to find the header."""
    name = "standard input" if path == "-" else path
    if path != "-" and Path(path).is_dir():
        from pelcli.reading.binary import read_parquet_folder

        return read_parquet_folder(Path(path), options)
    content = _content(path)
    digest = hashlib.sha256(content).hexdigest()
    for signature, unpack in _PACKED.items():
        if re.match(signature, content):
            content = _decompressed(unpack(io.BytesIO(content)), name)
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
    from pelcli.reading import binary, delimited, excel, statistical

    if content.startswith(b"PAR1"):
        return binary.read_parquet, set()
    if content.startswith((b"ARROW1", b"FEA1")):
        return binary.read_feather, set()
    old_stata = 102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    if old_stata or content.startswith(b"<stata_dta>"):
        return statistical.read_stata, {"encoding"}
    if content.startswith((b"$FL2", b"$FL3")):
        return statistical.read_spss, {"encoding"}
    if content.startswith(_SAS):
        return statistical.read_sas, {"encoding"}
    if re.match(rb"RD[XA][23]\n|X\n\0\0", content):
        return statistical.read_r, {"encoding", "sheet"}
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
        require_reading_memory(path, 2 * file.stat().st_size)
        return file.read_bytes()
    except OSError as error:
        hint = ""
        with suppress(OSError):
            hint = did_you_mean(file.name, (each.name for each in file.parent.iterdir()))
        hint = hint or "A path in a spec is relative to the spec."
        raise DataError(f"Cannot read the data file {path}: {error.strerror}. {hint}") from None


def _decompressed(packed: Any, name: str) -> bytes:
    limit, parts = machine_memory() // 4, io.BytesIO()
    try:
        with packed as file:
            while chunk := file.read(1 << 24):
                if parts.write(chunk) and parts.tell() > limit:
                    raise DataError(
                        f"{name} unpacks to more than this machine can hold. Save fewer columns."
                    )
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(
            f"{name} is a damaged gzip, xz or bzip2 file ({error}). Fetch or compress it again."
        ) from None
    return parts.getvalue()
