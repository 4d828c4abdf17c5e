"""Formats that store typed columns: Parquet, Feather and Stata."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from pelcli.reading.source import RawFile, Source, frame_source


def _series(column: pa.ChunkedArray) -> pd.Series:
    # As floats, which pandas uses for integers with gaps, long identifiers would merge.
    exact = pa.types.is_integer(column.type) and column.null_count
    return column.to_pandas(types_mapper=pd.ArrowDtype if exact else None)


def read_parquet(file: RawFile) -> Source:
    from pyarrow import parquet

    with file.reading("Parquet"):
        opened = parquet.ParquetFile(pa.BufferReader(file.content))
    headers = opened.schema_arrow.names

    def read(positions: Sequence[int]) -> list[pd.Series]:
        with file.reading("Parquet"):
            table = opened.read([headers[position] for position in positions])
            return [_series(table[headers[position]]) for position in positions]

    return Source(file.name, headers, read, range(1, opened.metadata.num_rows + 1))


def read_feather(file: RawFile) -> Source:
    from pyarrow import feather

    with file.reading("Feather"), warnings.catch_warnings(action="ignore"):
        table = feather.read_table(pa.BufferReader(file.content))

    def read(positions: Sequence[int]) -> list[pd.Series]:
        return [_series(table.column(position)) for position in positions]

    return Source(file.name, table.column_names, read, range(1, table.num_rows + 1))


def read_stata(file: RawFile) -> Source:
    """Keep a labelled column's codes as its numbers, and its labels as its categories' names."""
    with (
        file.reading("Stata"),
        warnings.catch_warnings(action="ignore"),
        pd.read_stata(
            io.BytesIO(file.content), convert_categoricals=False, convert_dates=False, iterator=True
        ) as reader,
    ):
        frame, label_sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        set_names = getattr(reader, "_lbllist", frame.columns)
    value_labels = {
        column: {str(code): label for code, label in label_sets[name].items()}
        for column, name in zip(frame.columns, set_names, strict=True)
        if name in label_sets
    }
    source = frame_source(frame, file.name)
    return replace(
        source, row_numbers=range(1, len(frame) + 1), row_word="row", value_labels=value_labels
    )
