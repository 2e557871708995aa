"""Several Parquet files as one table: a folder, or those that a pattern such as "*.parquet" finds.

A directory named like "year=2020" gives the files below it a column of that name and value.
"""

import glob
import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from rankreg._utils.progress import with_progress
from rankreg.blocks.sums import common_categories
from rankreg.errors import DataError, prefixed
from rankreg.plan.patterns import natural_order
from rankreg.readers.arrow import to_frame
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading
from rankreg.readers.reading import digest, unreadable

_SUFFIXES = (".parquet", ".parq", ".pq")
_FIRST_BYTES = b"PAR1"
_BUFFER = 2**20
"""So many bytes of a column are read at a time, however many rows were written together."""
_WILDCARD = re.compile(r"[*?\[]")
_MISSING_VALUE = "__HIVE_DEFAULT_PARTITION__"
"""What Arrow, Spark and others write in a directory's name for a missing value."""
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")
"""A code with a leading zero is not one, and stays text."""
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def names_several(path: Path) -> bool:
    """Say whether a path is a folder or a pattern. A file's own name may look like a pattern."""
    try:
        return path.is_dir() or (bool(_WILDCARD.search(str(path))) and not path.exists())
    except (OSError, ValueError):  # reading it as one file will explain what is wrong
        return False


@dataclass(frozen=True)
class ParquetFiles:
    files: tuple[Path, ...]
    root: Path
    """The folder below which the names of directories count, and from which files are named."""

    @classmethod
    def at(cls, path: Path) -> "ParquetFiles":
        if path.is_dir():
            root = path
            found = list(path.rglob("*"))
        else:
            root = next(parent for parent in path.parents if not _WILDCARD.search(str(parent)))
            matches = map(Path, glob.glob(str(path), recursive=True))
            found = [each for match in matches for each in (match, *match.rglob("*"))]
        files = {file for file in found if _holds_rows(file, root)}
        if not files:
            raise DataError(
                f"no Parquet file is in the directory or pattern {str(path)!r}. Other formats are "
                "read one file at a time."
            )
        return cls(tuple(sorted(files, key=lambda file: natural_order(str(file)))), root)

    @classmethod
    def one_or_several(cls, path: Path) -> "ParquetFiles":
        return cls.at(path) if names_several(path) else cls((path,), path.parent)

    @contextmanager
    def opened(self, file: Path) -> Iterator[parquet.ParquetFile]:
        # The file is opened here, so that Arrow never takes its name for an address.
        try:
            with prefixed(self.name_of(file)), file.open("rb") as content, reading("Parquet"):
                yield parquet.ParquetFile(content, buffer_size=_BUFFER, pre_buffer=False)
        except OSError as error:
            raise unreadable(file, error) from None

    def name_of(self, file: Path) -> str:
        return str(file.relative_to(self.root))

    def _from_directories(self, file: Path) -> dict[str, str]:
        pairs = [name.split("=", 1) for name in file.relative_to(self.root).parent.parts]
        return {unquote(pair[0]): unquote(pair[1]) for pair in pairs if len(pair) == 2}

    def names(self) -> list[str]:
        """Return the names of all columns, without reading any rows."""
        names: dict[str, None] = {}
        for file in self.files:
            with self.opened(file) as source:
                names |= dict.fromkeys([*source.schema_arrow.names, *self._from_directories(file)])
        return [name for name in names if not _UNNAMED_INDEX.fullmatch(name)]

    def digest(self) -> str:
        """Return a SHA-256 of the files' names and contents."""
        digests = {self.name_of(file): digest(str(file)) for file in self.files}
        return hashlib.sha256(json.dumps(digests).encode()).hexdigest()

    def read_with(self, options: ReadOptions) -> pd.DataFrame:
        """Return the columns that these options of a command or a config choose."""
        options.only("Parquet files")
        names = self.names()
        return self.read([names[place] for place in options.places(names)])

    def rows(self) -> int:
        """Count the rows of all files, without reading them."""
        total = 0
        for file in self.files:
            with self.opened(file) as source:
                total += source.metadata.num_rows
        return total

    def layout(self, names: Sequence[str]) -> tuple[pa.Schema, list[dict[str, pa.Scalar]]]:
        """Return common types for these columns, and the values that each file's directories give.

        This reads no rows, and refuses files whose columns do not agree.
        """
        by_file = [self._from_directories(file) for file in self.files]
        from_directories = {name: _typed([each.get(name) for each in by_file]) for name in names}
        schema = pa.schema([])
        constants = []
        for number, file in enumerate(self.files):
            with self.opened(file) as source:
                stored = source.schema_arrow
                lacking = [name for name in names if name not in stored.names]
                for name in (name for name in lacking if name not in by_file[number]):
                    raise DataError(f"it lacks the column {name!r}, which other files have")
                constants.append({name: from_directories[name][number] for name in lacking})
                fields = [
                    pa.field(
                        name, (constants[-1][name] if name in lacking else stored.field(name)).type
                    )
                    for name in names
                ]
                schema = _joined(schema, pa.schema(fields))
        return schema, constants

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Return these columns of all files, one file after another."""
        schema, constants = self.layout(names)
        tables: list[pa.Table] = []
        for number, file in enumerate(with_progress(self.files, "reading")):
            with self.opened(file) as source:
                table = source.read([name for name in names if name not in constants[number]])
                tables.append(completed(table, constants[number], schema))
        with reading("Parquet"):
            table = pa.concat_tables(tables)
            frame = to_frame(table, ReadOptions())
        for field in schema:
            if pa.types.is_dictionary(field.type) and field.type.ordered and table.num_rows:
                # Arrow would put the levels in the order in which it first meets them.
                parts = [chunk[:0].to_pandas().dtype for chunk in table[field.name].chunks]
                levels = common_categories(field.name, parts).categories
                frame[field.name] = frame[field.name].cat.set_categories(levels)
        return frame


def completed(table: pa.Table, constants: Mapping[str, pa.Scalar], schema: pa.Schema) -> pa.Table:
    """Add the columns that a file's directories give, and convert all to the common types."""
    columns = [
        pa.repeat(constants[name], table.num_rows) if name in constants else table[name]
        for name in schema.names
    ]
    return pa.Table.from_arrays(columns, schema.names).cast(schema)


def is_parquet(file: Path) -> bool:
    """Say whether a path is that of a regular file that starts as Parquet does."""
    try:
        if not file.is_file():
            return False
        with file.open("rb") as content:
            return content.read(len(_FIRST_BYTES)) == _FIRST_BYTES
    except (OSError, ValueError):  # reading it will explain what is wrong
        return False


def _holds_rows(file: Path, root: Path) -> bool:
    """Leave out the notes that writers put beside the data, such as _SUCCESS and _metadata."""
    is_hidden = any(
        name.startswith((".", "_")) and "=" not in name for name in file.relative_to(root).parts
    )
    try:
        if is_hidden or not file.is_file():
            return False
        if file.suffix.lower() in _SUFFIXES:
            return True
        with file.open("rb") as content:
            return content.read(len(_FIRST_BYTES)) == _FIRST_BYTES
    except OSError as error:
        raise unreadable(file, error) from None


def _typed(texts: Sequence[str | None]) -> pa.Array:
    """Return the values in the names of directories: as whole numbers if all are, or as text."""
    values = [None if text == _MISSING_VALUE else text for text in texts]
    if all(value is None or _WHOLE_NUMBER.fullmatch(value) for value in values):
        return pa.array([None if value is None else int(value) for value in values], pa.int64())
    return pa.array(values, pa.string())


def _joined(earlier: pa.Schema, new: pa.Schema) -> pa.Schema:
    """Return types that hold the values of both, such as floats for integers and floats."""
    for field in new:
        if field.name not in earlier.names:
            continue
        before = earlier.field(field.name)
        try:
            pa.unify_schemas(
                [pa.schema([before]), pa.schema([field])], promote_options="permissive"
            )
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            raise DataError(
                f"its column {field.name!r} holds {field.type}, but earlier files have "
                f"{before.type}. Write all files with the same types."
            ) from None
    return pa.unify_schemas([earlier, new], promote_options="permissive")
