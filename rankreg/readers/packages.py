"""What the readers of other packages' files share: optional imports, errors and value labels."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import pandas as pd

from rankreg.data.levels import level_label
from rankreg.errors import DataError, RankregError, listing, warn
from rankreg.readers.options import ReadOptions


def require(module: str, purpose: str, extra: str = "files") -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise RankregError(
            f"{purpose} needs the package {module}. In rankreg's folder, install the extra with: "
            f'pip install ".[{extra}]"'
        ) from None


@contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (RankregError, MemoryError):
        raise
    except Exception as error:  # each library fails in its own ways on a damaged file
        raise DataError(f"it cannot be read as {kind} data ({error}). Is it complete?") from error


def with_labels(
    frame: pd.DataFrame, labels: Mapping[int, Mapping[Any, str]], options: ReadOptions
) -> pd.DataFrame:
    """Make a category of each column whose values all have labels. `labels` goes by place."""
    partial = []
    for place, own in labels.items() if options.labels is not False else ():
        column = frame.iloc[:, place]
        codes = sorted(code for code in column.dropna().unique() if code != "")
        words = [own[code] for code in codes if code in own]
        if len(set(words)) == len(codes):
            labelled = column.map(dict(zip(codes, words, strict=True)))
            frame.isetitem(place, pd.Categorical(labelled, words, ordered=True))
        elif words:
            pairs = (f"{level_label(code)} = {own[code]!r}" for code in codes if code in own)
            partial.append(f"{column.name} ({listing(pairs, 3)})")
    if partial:
        warn(
            f"These columns stay numbers, because their labels do not name each value: "
            f"{listing(partial, 5)}. Leave out codes for a missing answer with subset=."
        )
    return frame


def blanks_as_missing(frame: pd.DataFrame) -> pd.DataFrame:
    """Stata, SPSS and SAS spell a missing text as an empty one."""
    for name in frame:
        if pd.api.types.is_string_dtype(frame[name].dtype):
            frame[name] = frame[name].mask(frame[name] == "")
    return frame
