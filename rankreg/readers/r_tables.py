"""R's data frames, with the classes of base R, bit64, haven and data.table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError, listing, warn
from rankreg.readers.dates import SECONDS_IN_DAY, durations, times
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading, with_labels
from rankreg.readers.r_objects import RObject

_ORIGIN = "1970-01-01"
"""The day from which R counts."""
_SECONDS_IN_UNIT = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
"""The units that a difftime may have."""
_TIME_CLASSES = {"Date", "POSIXct", "difftime", "ITime"}
_BASE_CLASSES = {"AsIs", "matrix", "array", "numeric", "double", "integer", "character", "logical"}
_HAVEN_CLASSES = {"labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss"}
_PLAIN_CLASSES = {*_BASE_CLASSES, *_HAVEN_CLASSES, "vctrs_vctr"}
"""The classes whose stored values mean just what they seem to."""
_ATOMIC_TYPES = ("REAL", "INT", "LGL", "STR")
"""The types of vector whose elements are single numbers, truth values or texts."""


@dataclass(frozen=True)
class _Column:
    name: str
    vector: RObject
    part: slice
    """The column's part of the vector. A matrix is one vector that holds several columns."""


def read_r(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an R file", "encoding", "labels")
    with reading("R"):
        table = _only_table(RObject.of(file.read(), options.encoding))
        columns = list(_columns(table))
        places = options.places([column.name for column in columns])
        columns = _atomic([columns[place] for place in places])
        frame = pd.DataFrame({place: _converted(column) for place, column in enumerate(columns)})
        frame.columns = pd.Index([column.name for column in columns])  # names may repeat
        labels = {
            place: _value_labels(column.vector.attributes["labels"])
            for place, column in enumerate(columns)
            if "labels" in column.vector.attributes
        }
        return with_labels(frame, labels, options)


def _is_table(candidate: RObject) -> bool:
    return "data.frame" in candidate.attribute("class")


def _only_table(content: RObject) -> RObject:
    """Return the data frame that an .rds file is, or the only one that a workspace holds."""
    if _is_table(content):
        return content
    tables = {name: value for name, value in content.pairs() if _is_table(value)}
    if len(tables) > 1:
        raise DataError(
            f"it holds several data frames: {listing(tables)}. Save one with saveRDS()."
        )
    if not tables:
        raise DataError("it does not hold a data frame. Save one with saveRDS(as.data.frame(x)).")
    return next(iter(tables.values()))


def _columns(table: RObject) -> Iterator[_Column]:
    """Yield a table's columns. Those of a table or a matrix inside it are named outer.inner."""
    for name, vector in zip(table.attribute("names"), table.values, strict=True):
        shape = vector.attribute("dim")
        if _is_table(vector):
            for inner in _columns(vector):
                yield replace(inner, name=f"{name}.{inner.name}")
        elif len(shape) == 2 and shape[1] > 1:
            length, width = shape
            for place, inner_name in enumerate(_matrix_column_names(vector, width)):
                part = slice(place * length, (place + 1) * length)
                yield _Column(f"{name}.{inner_name}", vector, part)
        else:
            yield _Column(str(name), vector, slice(None))


def _matrix_column_names(matrix: RObject, width: int) -> list[Any]:
    """Return the names of a matrix's columns or, if they have none, their numbers."""
    dimnames = matrix.attribute("dimnames")
    names = list(dimnames[1].values) if dimnames else []
    return names or list(range(1, width + 1))


def _atomic(columns: list[_Column]) -> list[_Column]:
    """Leave out lists and the like, with a warning."""
    unusable = [column.name for column in columns if column.vector.type not in _ATOMIC_TYPES]
    if unusable:
        warn(f"Left out, because their cells are not single numbers or texts: {listing(unusable)}.")
    return [column for column in columns if column.vector.type in _ATOMIC_TYPES]


def _value_labels(codes: RObject) -> dict[Any, str]:
    """haven stores value labels as a vector of the codes, whose names are the labels."""
    return dict(zip(codes.values, codes.attribute("names"), strict=False))


def _stored_values(values: Any) -> pd.Series:
    """Return a vector's values in the type that R stores, whatever its class."""
    if isinstance(values, list):
        return pd.Series(values, dtype="string")
    data = np.array(np.ma.getdata(values))
    is_missing = np.ma.getmaskarray(values)
    if data.dtype.kind == "f":
        return pd.Series(data.astype(float))
    if data.dtype.kind == "b":
        return pd.Series(pd.arrays.BooleanArray(data, is_missing))
    return pd.Series(pd.arrays.IntegerArray(data.astype(np.int32), is_missing))


def _converted(column: _Column) -> pd.Series:
    """Return the values that a column's class gives to what is stored."""
    vector = column.vector
    stored = _stored_values(vector.values[column.part])
    classes = vector.attribute("class")
    if "factor" in classes:
        return _factor(stored, vector.attribute("levels"), ordered="ordered" in classes)
    if "integer64" in classes:  # each double holds the bits of an integer, and the lowest is NA
        bits = np.array(stored).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
    if stored.dtype.kind == "f":  # R's NA is a signalling NaN, at which arithmetic would warn
        stored = pd.Series(np.where(stored.isna(), np.nan, stored))
    if _TIME_CLASSES.intersection(classes):
        return _time(stored.to_numpy(dtype=float, na_value=np.nan), vector)
    unknown = [name for name in classes if name not in _PLAIN_CLASSES]
    if unknown:
        warn(
            f"{column.name} has the R class {unknown[0]!r}, which is unknown here. It is read as "
            "the bare values that R stores."
        )
    return _without_missing_codes(stored, vector)


def _factor(stored: pd.Series, levels: list[str | None], ordered: bool) -> pd.Series:
    """R stores the number of each row's level, from 1. A level may be NA, or be listed twice."""
    code_of_level, categories = pd.factorize(pd.Series(levels, dtype=object))
    code_of_number = np.append(-1, code_of_level)  # 0 stands in for NA, whose code is -1
    codes = code_of_number[stored.fillna(0).to_numpy(dtype=int)]
    return pd.Series(pd.Categorical.from_codes(codes, list(categories), ordered))


def _without_missing_codes(stored: pd.Series, vector: RObject) -> pd.Series:
    """Apply the codes, and the range of codes, that haven declares to mean "missing"."""
    values = stored.mask(stored.isin(vector.attribute("na_values")))
    if "na_range" in vector.attributes:
        lowest, highest = vector.attribute("na_range")
        values = values.mask(values.between(lowest, highest).fillna(False))
    return values


def _time(stored: Floats, vector: RObject) -> pd.Series:
    """Return dates, times or durations, as the vector's class says."""
    classes = vector.attribute("class")
    if "Date" in classes:
        return times(stored * SECONDS_IN_DAY, _ORIGIN)
    if "POSIXct" in classes:
        zones = vector.attribute("tzone")
        return _in_zone(times(stored, _ORIGIN), zones[0] if zones else None)
    units = vector.attribute("units") or ["secs"]
    return durations(stored * _SECONDS_IN_UNIT[units[0]])


def _in_zone(instants: pd.Series, zone: str | None) -> pd.Series:
    # Without a zone, R shows the reader's local time. UTC gives the same result on every machine.
    if zone in ("", "UTC", "GMT", None):
        return instants
    try:
        return instants.dt.tz_localize("UTC").dt.tz_convert(zone)
    except (KeyError, ValueError):
        warn(f"The time zone {zone!r} is unknown here, so its times are in UTC.")
        return instants
