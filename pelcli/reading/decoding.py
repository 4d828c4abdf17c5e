"""From the bytes of a text file to UTF-8."""

import codecs
import re
from contextlib import suppress

from pelcli.errors import DataError
from pelcli.reading.source import ENCODING, RawFile
from pelcli.spec.document import utf8_or_western

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "mac_roman",
    "cp850",
    "cp932",
    "gb18030",
    "big5",
    "cp949",
)


def as_utf8(file: RawFile, notes: list[str]) -> bytes:
    """Decode as declared or as marked. A guess at a legacy code page is reported."""
    content = file.content
    encoding = file.encoding() or _marked_encoding(content)
    if encoding is None:
        if _is_utf8(content):
            return content.removeprefix(codecs.BOM_UTF8)
        if _is_mostly_utf8(content):
            notes.append(f"{file.name} is UTF-8 with stray bytes, which were read as cp1252.")
            return utf8_or_western(content).removeprefix("\ufeff").encode()
        encoding = _code_page(file)
        notes.append(
            f"{file.name} is not UTF-8, and was read as {encoding}. If names look wrong, set "
            "data.encoding."
        )
    try:
        return content.decode(encoding).removeprefix("\ufeff").encode()
    except (UnicodeError, LookupError):
        raise DataError(
            f"{file.name} is not {encoding} text. Name its encoding, or save it as UTF-8.", ENCODING
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Text that is mostly digits has a zero in every other byte of UTF-16.
    head = content[:4096]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _is_utf8(content: bytes) -> bool:
    with suppress(UnicodeDecodeError):
        return content.isascii() or bool(content.decode())
    return False


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    return len(re.findall(r"[^\0-\x7f]", text)) > 4 * text.count("\ufffd")


def _code_page(file: RawFile) -> str:
    """Prefer a code page that spells the spec's names; else Western, unless it looks unlikely."""
    head, names = file.content[: 1 << 20], [name for name in file.expected if not name.isascii()]
    for encoding in _CODE_PAGES:
        if any(name in head.decode(encoding, errors="replace") for name in names):
            return encoding
    if re.search(rb"[\x80-\xff]{4}", head):
        from charset_normalizer import from_bytes

        if best := from_bytes(file.content, cp_isolation=list(_CODE_PAGES)).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", file.content) else "cp1252"
