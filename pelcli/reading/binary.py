"""Arrow's formats: Parquet, in a file or a folder, and Feather."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pelcli.errors import DataError
from pelcli.reading.memory import require_reading_memory
from pelcli.reading.source import RawFile, Source, arrow_copy
from pelcli.reading.stored import Stored, from_arrow, from_pandas
from pelcli.spec.schema import Data

_BYTES_A_CELL = 24


def _know_pandas_types() -> None:
    """Arrow learns pandas's periods only once it has met one. Until then it reads integers."""
    pa.array(pd.array([], dtype="period[D]"))


def _source(
    file: RawFile,
    kind: str,
    schema: pa.Schema,
    n_rows: int,
    columns: Callable[[list[str]], pa.Table],
) -> Source:
    """pandas saves an evenly spaced index, such as years, as a rule rather than a column."""
    ranges = {
        str(each["name"]): range(each["start"], each["stop"], each["step"])
        for each in (schema.pandas_metadata or {}).get("index_columns", [])
        if isinstance(each, dict) and each.get("name") not in (None, *schema.names)
    }
    ranges = {name: values for name, values in ranges.items() if len(values) == n_rows}
    headers = [*schema.names, *ranges]

    def read(positions: Sequence[int]) -> list[Stored]:
        names = [headers[position] for position in positions]
        require_reading_memory(file.name, _BYTES_A_CELL * n_rows * len(names))
        with file.reading(kind):
            table = columns([name for name in names if name not in ranges])
            return [
                from_pandas(np.array(ranges[name])) if name in ranges else from_arrow(table[name])
                for name in names
            ]

    return Source(file.name, headers, read, range(1, n_rows + 1))


def read_parquet(file: RawFile) -> Source:
    from pyarrow import parquet

    _know_pandas_types()
    with file.reading("Parquet"):
        opened = parquet.ParquetFile(pa.BufferReader(arrow_copy(file.content)))
        return _source(file, "Parquet", opened.schema_arrow, opened.metadata.num_rows, opened.read)


def read_parquet_folder(folder: Path, options: Data) -> Source:
    """Stack the files in the order of their names. A subfolder called year=2001 gives a column."""
    from pyarrow import dataset, parquet

    file = RawFile(str(folder), b"", options, ())
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.is_file()
        and not any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)
    )
    digest, keys = hashlib.sha256(), dict[str, pa.DataType]()
    for path in paths:
        with path.open("rb") as opened:
            if opened.read(4) != b"PAR1":
                raise DataError(
                    f"{folder} is a folder, and {path} in it is not Parquet. Name one data file, "
                    f"or move that out."
                )
            digest.update(
                path.relative_to(folder).as_posix().encode()
                + hashlib.file_digest(opened, "sha256").digest()
            )
        # As text, so that 007 and 7 stay apart.
        keys |= {
            part.partition("=")[0]: pa.string()
            for part in path.relative_to(folder).parts[:-1]
            if "=" in part
        }
    if not paths:
        raise DataError(f"{folder} is a folder with no data in it. Name a file.")
    _know_pandas_types()
    with file.reading("a Parquet folder"):
        # Arrow would take the first file's columns, and lose any that only later ones have.
        stored = pa.unify_schemas(
            [parquet.read_schema(path).remove_metadata() for path in paths],
            promote_options="permissive",
        )
        schema = pa.schema([*(each for each in stored if each.name not in keys), *keys.items()])
        whole = dataset.dataset(
            list(map(str, paths)),
            schema,
            "parquet",
            partitioning=dataset.partitioning(pa.schema(keys), flavor="hive"),
            partition_base_dir=str(folder),
        )
        source = _source(
            file,
            "a Parquet folder",
            schema,
            whole.count_rows(),
            lambda names: whole.to_table(columns=names),
        )
    source.sha256, source.path = digest.hexdigest(), folder
    return source


def read_feather(file: RawFile) -> Source:
    from pyarrow import feather

    _know_pandas_types()
    with file.reading("Feather"), warnings.catch_warnings(action="ignore"):
        reader = pa.BufferReader(arrow_copy(file.content))
        if file.content.startswith(b"\xff"):
            table = pa.ipc.open_stream(reader).read_all()
        else:
            table = feather.read_table(reader)
        return _source(file, "Feather", table.schema, table.num_rows, table.select)
