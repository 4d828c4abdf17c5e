"""Opening a data file, whatever its format. The content decides, not the file's name."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from pelcli.errors import DataError, did_you_mean, name_list
from pelcli.reading.memory import machine_memory, require_reading_memory
from pelcli.reading.source import RawFile, Source
from pelcli.spec.schema import Data
from pelcli.streams import standard_input

# What a file is, by a pattern at its start.
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old Excel (.xls) or a password-protected workbook",
    rb"%PDF": "a PDF",
    rb"\x89HDF|MATLAB \d": "an HDF5 or MATLAB file",
    rb"SQLite format|.{8}DUCK": "a database",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file",
    rb"\x80[\2-\5]|\x93NUMPY": "a Python pickle or array",
    rb"\x0b\x0e\x0a[\x0c\xc1]": "an R file in the qs format",
    rb"New MicroTSP Workfile|EViews File": "an EViews workfile",
    rb"\*\*COMPRESSED\*\*|LIB CONTROL": "a SAS CPORT file, which only SAS can open",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue of formats, which holds no data",
    rb".{8}ENCRYPTED(SAV|SPS)": "an encrypted SPSS file",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"': "JSON",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "a web page or XML",
}
_OTHER_PACKING = {
    rb"\x28\xb5\x2f\xfd": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
    rb"7z\xbc\xaf": "7-Zip",
    rb"Rar!\x1a": "RAR",
    rb".{257}ustar": "tar",
}
_WORKBOOKS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "Index/Document.iwa": "an Apple Numbers file",
    "word/document.xml": "a Word document",
}
_CONVERT = "Save it as CSV, .xlsx, .dta or Parquet."
_PACKED: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\xfd7zXZ": lzma.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
}
_SAS = (bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB")
# Folders, and what a system or an editor leaves in one: hidden files, icons and locks.
_NOT_DATA = re.compile(
    r"/$|(^|/)(__MACOSX/|\.(?!\.?/)|~\$|(Icon\r|Thumbs\.db|desktop\.ini)$)", re.IGNORECASE
)
_FORMAT_KEYS = {"sheet", "encoding", "separator", "header_row"}


def read_source(
    path: str,
    options: Data,
    expected: Collection[str] = (),
    contents: dict[str, bytes] | None = None,
) -> Source:
    """Open a file; `-` is standard input. `expected` column names help to find the header.

    `contents` keeps the bytes for a later call, since a pipe can be read only once.
    """
    name = "standard input" if path == "-" else path
    if path != "-" and Path(path).is_dir():
        from pelcli.reading.binary import read_parquet_folder

        return read_parquet_folder(Path(path), options)
    content = (contents or {}).get(path) or _content(path)
    if contents is not None:
        contents[path] = content
    digest = hashlib.sha256(content).hexdigest()
    if content.startswith(b"PK\3\4"):
        content = _unzipped(RawFile(name, content, options, expected))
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
    from pelcli.reading import binary, delimited, excel, r_data, statistical

    if content.startswith(b"PAR1"):
        return binary.read_parquet, set()
    if content.startswith((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")):
        return binary.read_feather, set()
    old_stata = 102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    if old_stata or content.startswith(b"<stata_dta>"):
        return statistical.read_stata, {"encoding"}
    if content.startswith((b"$FL2", b"$FL3")):
        return statistical.read_spss, {"encoding"}
    if re.search(rb"SPSS PORT FILE|SPSSPORT", re.sub(rb"[\r\n]", b"", content[:600])):
        return statistical.read_spss_portable, set()
    if content.startswith(_SAS):
        return statistical.read_sas, {"encoding"}
    if re.match(rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n", content):
        return r_data.read_r, {"encoding", "sheet"}
    if content.startswith(b"PK\3\4"):
        return excel.read_excel, {"sheet", "header_row"}
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, content[:1000], re.DOTALL):
            raise DataError(f"{name} is {description}. {_CONVERT}")
    for signature, program in _OTHER_PACKING.items():
        if re.match(signature, content[:1000], re.DOTALL):
            raise DataError(f"{name} is packed with {program}. Unpack it, and name the data file.")
    return delimited.read_delimited, {"encoding", "separator", "header_row"}


def _content(path: str) -> bytes:
    if path == "-":
        return standard_input(DataError)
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


def _unzipped(file: RawFile) -> bytes:
    """Return the one file in a zip archive, or the archive itself if it is an Excel workbook."""
    with file.reading("a zip archive", "unpack it and name the data file"):
        archive = zipfile.ZipFile(io.BytesIO(file.content))
        names = archive.namelist()
        for member, description in _WORKBOOKS.items():
            if member in names:
                raise DataError(f"{file.name} is {description}. {_CONVERT}")
        if "[Content_Types].xml" in names:
            return file.content
        if names[1:]:
            names = [name for name in names if not _NOT_DATA.search(name)]
        if len(names) != 1:
            raise DataError(
                f"{file.name} is a zip archive of {name_list(names) or 'nothing'}. Unpack it, and "
                "name the data file."
            )
        return _decompressed(archive.open(names[0]), file.name)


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
            f"{name} is a damaged gzip, zip, xz or bzip2 file ({error}). Fetch or pack it again."
        ) from None
    return parts.getvalue()
