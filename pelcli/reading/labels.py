"""Reading a column as categories: the same whether 3 is stored as text, integer or float."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pelcli.arrays import Indices
from pelcli.errors import name_list
from pelcli.reading.cells import CellError, Conventions, factorized, is_number
from pelcli.reading.dates import spelled
from pelcli.reading.names import natural_order, tidy
from pelcli.reading.stored import Coded, Integers, Numbers, Stored, Text, Times, Unreadable
from pelcli.spec.exact import LONG

_LOST_DIGITS = (
    "the values are too long for the way they are stored, so different ones may have merged. Save "
    "identifiers as text"
)


@dataclass(frozen=True)
class Labels:
    """A column of categories: `codes` index the sorted `levels`, and -1 is missing.

    Where the file keeps a code and shows a label or a date, `shown` and `stored` give both for each
    level. A level's name is one of the two.
    """

    codes: Indices
    levels: list[str]
    doubts: Sequence[str] = ()
    shown: Sequence[str] = ()
    stored: Sequence[str] = ()

    def at(self, rows: Indices) -> "Labels":
        """Return some rows, with only the levels that they hold."""
        codes = self.codes[rows]
        present = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        recode = np.append(np.cumsum(present) - 1, -1)
        levels, shown, stored = (
            list(compress(each, present)) for each in (self.levels, self.shown, self.stored)
        )
        return Labels(recode[codes], levels, (), shown, stored)


def label_text(cell: Any, decimal: str | None = ".") -> str:
    """Spell a cell as a category."""
    text = tidy(str(cell))
    if decimal == "," and re.fullmatch(r"-?\d+,\d+", text):
        text = text.replace(",", ".")
    if text.endswith("0"):
        return re.sub(r"^(-?\d+)\.0+$", r"\1", text.removesuffix(" 00:00:00"))
    return text


def to_labels(column: Stored, conventions: Conventions) -> Labels:
    match column:
        case Unreadable(reason):
            raise CellError(0, reason)
        case Coded(coded, names):
            return _named(to_labels(coded, conventions), names)
        case Times():
            return _of_times(column, conventions)
        case Text():
            codes, distinct = factorized(column)
            lost = any(map(_has_lost_digits, distinct))
        case Integers(values, absent):
            codes = np.full(len(values), -1)
            codes[~absent], distinct = pd.factorize(values[~absent], sort=True)
            if not conventions.declared_marks:
                return Labels(codes, list(map(str, distinct.tolist())))
            lost = False
        case Numbers(values, precision):
            codes, distinct = pd.factorize(values + 0.0)  # Adding zero turns -0.0 into 0.0.
            lost = bool((np.abs(distinct) >= 2 / precision).any())
    texts = [label_text(cell, conventions.decimal) for cell in distinct]
    return _of_texts(codes, texts, conventions, [_LOST_DIGITS] * lost)


def _of_texts(
    codes: Indices, texts: list[str], conventions: Conventions, doubts: list[str]
) -> Labels:
    present = {text for text in texts if not conventions.marks_missing(text)}
    words = {text for text in present if not is_number(text)}
    if words and words != present and all(map(conventions.marks_missing_number, words)):
        if marks := sorted(word for word in words if word.lower() not in ("none", "missing")):
            present -= set(marks)
            words -= set(marks)
            doubts.append(
                f"{name_list(map(repr, marks))} among numbers was read as missing. If it is a "
                "category, list it under data.not_missing"
            )
    elif words and "NA" in conventions.missing and "NA" in texts:
        doubts.append("NA was read as missing. If it is a category, list it under data.not_missing")
    if words:
        levels = sorted(present, key=lambda text: (natural_order(text), text))
    else:
        levels = sorted(present, key=lambda text: (_value(text), text))
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(position.get(text, -1) for text in texts), -1])
    return Labels(recode[codes], levels, doubts + _look_alikes(levels, numeric=not words))


def _named(labels: Labels, names: Mapping[str, str]) -> Labels:
    """Name levels by their value labels, unless that would give two levels one name."""
    shown = [tidy(names.get(level, level)) for level in labels.levels]
    levels = shown if len(set(shown)) == len(shown) else labels.levels
    return replace(labels, levels=levels, shown=shown, stored=labels.levels)


def _of_times(times: Times, conventions: Conventions) -> Labels:
    if times.numbers is not None:
        labels = to_labels(Numbers(times.numbers), conventions)
        return replace(labels, shown=spelled(times.take(_examples(labels.codes))), doubts=())
    instants = times.starts if times.offsets is None else times.starts - times.offsets
    codes = pd.factorize(instants, sort=True)[0]
    distinct = times.take(_examples(codes))
    shown = spelled(distinct)
    # An hour that the clock shows twice needs its offset to tell the two apart.
    levels = spelled(replace(distinct, offsets=None))
    levels = levels if len(set(levels)) == len(levels) else shown
    labels = Labels(codes, levels, [times.doubt] * bool(times.doubt), shown)
    if marked := [at for at, level in enumerate(levels) if level in conventions.declared_marks]:
        unmarked = replace(labels, codes=np.where(np.isin(codes, marked), -1, codes))
        return replace(unmarked.at(np.arange(len(codes))), doubts=labels.doubts)
    return labels


def _examples(codes: Indices) -> Indices:
    """Return a row of each level."""
    rows = np.empty(codes.max(initial=-1) + 2, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows[:-1]


def _has_lost_digits(cell: str) -> bool:
    """Recognize a long number as a spreadsheet shows it, or as a float prints."""
    if "+" not in cell or not (found := re.fullmatch(r"\d(?:[.,](\d+))?([eE])\+([1-9]\d)", cell)):
        return False
    return 10.0 ** int(found[3]) >= LONG or (found[2] == "E" and 0 < len(found[1] or "") <= 8)


def _look_alikes(levels: list[str], numeric: bool) -> list[str]:
    alike: dict[object, list[str]] = {}
    for level in levels:
        alike.setdefault(_value(level) if numeric else _skeleton(level), []).append(level)
    pairs = [" and ".join(map(repr, sorted(each)[:2])) for each in alike.values() if each[1:]]
    if not pairs:
        return []
    return [
        f"levels that look alike were kept apart: {name_list(sorted(pairs), most=3)}. If they are "
        "one, correct the file"
    ]


def _value(level: str) -> Decimal:
    return Decimal(level if level.isdecimal() else re.sub(r"[^-+.\deE]", "", level))


def _skeleton(level: str) -> str:
    """Drop case, accents and stray marks. A sign stays, since A+ and A- are different grades."""
    if not level.isascii():
        letters = unicodedata.normalize("NFKD", level)
        level = "".join(each for each in letters if unicodedata.category(each) not in ("Mn", "Cf"))
    return level.casefold().strip(" .,;:*'\"`‘’“”") or level
