import pandas as pd

from pelcli.reading.read import read_source
from pelcli.reading.source import frame_source
from pelcli.reading.table import Table
from pelcli.spec.schema import Data


def opened(data, **keys):
    """Open a DataFrame or a file under these keys of `data`."""
    options = Data(**keys)
    is_frame = isinstance(data, pd.DataFrame)
    return Table(frame_source(data) if is_frame else read_source(str(data), options), options)


def values(data, text, **keys):
    return opened(data, derive={"new": text}, **keys).numeric("new")
