"""What the readers of other packages' files share: optional imports, errors and value labels."""

import errno
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeAlias

import pandas as pd

from rankreg.data.levels import level_label
from rankreg.errors import DataError, RankregError, RankregWarning, listing, warn
from rankreg.readers.options import ReadOptions

ValueLabels: TypeAlias = Mapping[int, Mapping[Any, str]]
"""By the position of a column, the label of each of its codes, as in {0: {1: "yes", 2: "no"}}."""


def require(module: str, purpose: str, extra: str = "files") -> Any:
    """Import an optional package, or say which extra to install for this purpose."""
    try:
        return import_module(module)
    except ImportError:
        raise RankregError(
            f"{purpose} needs the package {module}. In rankreg's folder, install the extra with: "
            f'pip install ".[{extra}]"'
        ) from None


def is_system_error(error: Exception) -> bool:
    """Whether the operating system failed, rather than the content of a file.

    Libraries raise an OSError with no number for damaged content, and an offset in a damaged file
    can make a seek invalid.
    """
    return isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn a library's failure on a damaged file into a DataError that names the format."""
    try:
        yield
    except (RankregError, RankregWarning, MemoryError):  # a user may turn warnings into errors
        raise
    except Exception as error:  # each library fails in its own ways
        if is_system_error(error):
            raise
        raise DataError(f"it cannot be read as {kind} data ({error}). Is it complete?") from error


def with_labels(frame: pd.DataFrame, labels: ValueLabels, options: ReadOptions) -> pd.DataFrame:
    """Make an ordered category of each column in which every code has a label of its own."""
    if options.labels is False:
        return frame
    partly_labelled = []
    for place, label_of in labels.items():
        column = frame.iloc[:, place]
        codes = sorted(code for code in column.dropna().unique() if code != "")
        used = {code: label_of[code] for code in codes if code in label_of}
        if len(set(used.values())) == len(codes):
            categories = list(used.values())
            frame.isetitem(place, pd.Categorical(column.map(used), categories, ordered=True))
        elif used:
            examples = (f"{level_label(code)} = {label!r}" for code, label in used.items())
            partly_labelled.append(f"{column.name} ({listing(examples, 3)})")
    if partly_labelled:
        warn(
            f"These columns stay numbers, because their labels do not name each value: "
            f"{listing(partly_labelled, 5)}. Leave out codes for a missing answer with subset=."
        )
    return frame


def blanks_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Make empty texts missing, which is what they mean in Stata, SPSS and SAS."""
    for name in frame:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")
    return frame
