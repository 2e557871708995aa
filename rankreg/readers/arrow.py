"""Parquet files, and Arrow's own two formats: the file (also called Feather) and the stream."""

import os
from typing import IO

import pandas as pd
import pyarrow as pa
from pyarrow import feather, parquet

from rankreg.data.table import from_arrow
from rankreg.errors import DataError, warn
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading

_END_OF_STREAM = (b"\xff\xff\xff\xff\0\0\0\0", bytes(4))
"""What a writer puts at the end of a stream: since Arrow 0.15, and before it."""


def read_parquet(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a Parquet file")
    with reading("Parquet"):
        source = parquet.ParquetFile(file)
        names = source.schema_arrow.names
        if options.columns and not set(options.columns) <= set(names):
            # The name may be that of an index, which pandas stores as a range and not as a column.
            return to_frame(source.read(), options)
        return to_frame(source.read([names[place] for place in options.places(names)]), options)


def read_feather(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("a Feather file")
    with reading("Feather"):
        return to_frame(feather.read_table(file), options)


def read_stream(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    """Read an Arrow stream, which is batches of rows with no record of how many there are."""
    options.only("an Arrow stream")
    with reading("Arrow"):
        stream = pa.ipc.open_stream(file)
        batches = []
        end_of_rows = file.tell()
        for batch in stream:
            batches.append(batch)
            end_of_rows = file.tell()
        end_of_stream = file.tell()
        if file.seek(0, os.SEEK_END) > end_of_stream:
            raise DataError(
                "it goes on after the end of its first Arrow stream. Save each table in a file "
                "of its own."
            )
        file.seek(end_of_rows)
        if not file.read().endswith(_END_OF_STREAM):
            warn(
                "The Arrow stream lacks the marker of its end, so rows may be missing. Check that "
                "the program which wrote it had finished."
            )
        return to_frame(pa.Table.from_batches(batches, stream.schema), options)


def to_frame(table: pa.Table, options: ReadOptions) -> pd.DataFrame:
    """Convert a table. A named index becomes a column, and integers stay exact beside a null."""
    frame = table.to_pandas()
    index_names = [name for name in frame.index.names if name is not None and name not in frame]
    if index_names:
        frame = frame.reset_index(index_names)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and name in frame and frame[name].dtype.kind == "f":
            frame[name] = from_arrow(column).array
    return frame.iloc[:, options.places([str(name) for name in frame.columns])]
