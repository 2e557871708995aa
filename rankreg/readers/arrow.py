"""Parquet and Feather files."""

from typing import IO, Any

import pandas as pd
import pyarrow as pa
from pyarrow import feather, parquet

from rankreg.data.table import from_arrow
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading


def read_parquet(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a Parquet file")
    with reading("Parquet"):
        source = parquet.ParquetFile(file)
        names = source.schema_arrow.names
        if options.columns and not set(options.columns) <= set(names):
            return _frame(source.read(), options)  # pandas may keep a named index as a mere range
        return _frame(source.read([names[k] for k in options.places(names)]), options)


def read_feather(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a Feather file")
    with reading("Feather"):
        return _frame(feather.read_table(file), options)


def _frame(table: Any, options: ReadOptions) -> pd.DataFrame:
    frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and name in frame and frame[name].dtype.kind == "f":
            frame[name] = from_arrow(column).array
    return frame.iloc[:, options.places(list(map(str, frame.columns)))]
