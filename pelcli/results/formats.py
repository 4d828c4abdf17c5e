"""Strict JSON, YAML, and CSV that a spreadsheet cannot mistake for formulas."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import yaml

FORMAT_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def plain(value: Any) -> Any:
    """Return a copy made of JSON's types. A number that is not finite becomes None."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or type(value) in (bool, int) else str(value)


def json_text(value: Any) -> str:
    return json.dumps(plain(value), indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def yaml_text(value: Any) -> str:
    return yaml.safe_dump(
        plain(value), sort_keys=False, allow_unicode=True, default_flow_style=None, width=96
    )


def csv_text(table: pd.DataFrame) -> str:
    """Write full precision. Text that could start a formula gets a leading apostrophe."""
    as_text = {
        name: column.map(defused)
        for name, column in table.items()
        if column.dtype.kind not in "biuf"
    }
    safe = table.assign(**as_text)
    return safe.to_csv(index=False, lineterminator="\n", header=list(map(defused, table.columns)))


def defused(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
