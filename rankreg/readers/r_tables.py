"""R's data frames, with the classes of base R, bit64, haven and data.table."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd

from rankreg.errors import DataError, listing, warn
from rankreg.readers.dates import durations, times
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import reading, with_labels
from rankreg.readers.r_objects import RObject

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_PLAIN = {"AsIs", "matrix", "array", "numeric", "double", "integer", "character", "logical"}
_PLAIN |= {"labelled", "haven_labelled", "haven_labelled_spss", "labelled_spss", "vctrs_vctr"}
_ATOMIC = ("REAL", "INT", "LGL", "STR")


def read_r(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an R file", "encoding", "labels")
    with reading("R"):
        columns = list(_columns(_only_table(RObject.of(file.read(), options.encoding))))
        columns = [columns[k] for k in options.places([name for name, _, _ in columns])]
        if unusable := [name for name, own, _ in columns if own.type not in _ATOMIC]:
            warn(
                "Left out, because their cells are not single numbers or texts: "
                f"{listing(unusable)}."
            )
        columns = [column for column in columns if column[1].type in _ATOMIC]
        series = [_converted(name, own, _plain(own.values[rows])) for name, own, rows in columns]
        frame = pd.DataFrame(dict(enumerate(series))).set_axis(
            [name for name, _, _ in columns], axis=1
        )
        labels = {
            place: dict(
                zip(
                    own.attribute("labels"),
                    own.attributes["labels"].attribute("names"),
                    strict=False,
                )
            )
            for place, (_, own, _) in enumerate(columns)
            if "labels" in own.attributes
        }
        return with_labels(frame, labels, options)


def _is_table(found: RObject) -> bool:
    return "data.frame" in found.attribute("class")


def _only_table(found: RObject) -> RObject:
    tables = {name: own for name, own in (*found.pairs(), ("", found)) if _is_table(own)}
    if len(tables) > 1:
        raise DataError(
            f"it holds several data frames: {listing(tables)}. Save one with saveRDS()."
        )
    if not tables:
        raise DataError("it does not hold a data frame. Save one with saveRDS(as.data.frame(x)).")
    return tables.popitem()[1]


def _columns(table: RObject) -> Iterator[tuple[str, RObject, slice]]:
    """Yield each column's name, its vector, and its part of that. A matrix holds several."""
    for name, own in zip(map(str, table.attribute("names")), table.values, strict=True):
        shape = own.attribute("dim")
        if _is_table(own):
            yield from ((f"{name}.{inner}", part, rows) for inner, part, rows in _columns(own))
        elif len(shape) == 2 and shape[1] > 1:
            given = [list(part.values) for part in own.attribute("dimnames")]
            for k, inner in enumerate((given and given[1]) or range(1, shape[1] + 1)):
                yield f"{name}.{inner}", own, slice(k * shape[0], (k + 1) * shape[0])
        else:
            yield name, own, slice(None)


def _plain(values: Any) -> pd.Series:
    if isinstance(values, list):
        return pd.Series(values, dtype="string")
    data, missing = np.array(np.ma.getdata(values)), np.ma.getmaskarray(values)
    if data.dtype.kind == "f":
        return pd.Series(data.astype(float))
    if data.dtype.kind == "b":
        return pd.Series(pd.arrays.BooleanArray(data, missing))
    return pd.Series(pd.arrays.IntegerArray(data.astype(np.int32), missing))


def _converted(name: str, column: RObject, series: pd.Series) -> pd.Series:
    classes = column.attribute("class")
    if "factor" in classes:
        # A level may be NA itself, or stand twice.
        codes, levels = pd.factorize(pd.Series(column.attribute("levels"), dtype=object))
        codes = np.append(-1, codes)[series.fillna(0).to_numpy(dtype=int)]
        return pd.Series(pd.Categorical.from_codes(codes, list(levels), "ordered" in classes))
    if "integer64" in classes:  # each double holds the bits of an integer, and the lowest is NA
        bits = np.array(series).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min))
    if series.dtype.kind == "f":  # R's NA is a signalling NaN, at which arithmetic would warn
        series = pd.Series(np.where(series.isna(), np.nan, series))
    if {"Date", "POSIXct", "difftime", "ITime"} & set(classes):
        return _time(column, series.to_numpy(dtype=float, na_value=np.nan))
    if unknown := [own for own in classes if own not in _PLAIN]:
        warn(
            f"{name} has the R class {unknown[0]!r}, which is unknown here. It is read as the "
            "bare values that R stores."
        )
    series = series.mask(series.isin(column.attribute("na_values")))
    if ends := column.attribute("na_range"):
        series = series.mask(series.between(*ends).fillna(False))
    return series


def _time(column: RObject, values: Any) -> pd.Series:
    classes = column.attribute("class")
    if "Date" in classes:
        return times(values * _SECONDS["days"], "1970-01-01")
    if "POSIXct" not in classes:
        return durations(values * _SECONDS[(column.attribute("units") or ["secs"])[0]])
    # Without a zone, R shows the reader's own. UTC gives the same result on every machine.
    instants, zone = times(values, "1970-01-01"), (column.attribute("tzone") or [""])[0]
    if zone in ("", "UTC", "GMT", None):
        return instants
    try:
        return instants.dt.tz_localize("UTC").dt.tz_convert(zone)
    except (KeyError, ValueError):
        warn(f"The time zone {zone!r} is unknown here, so its times are in UTC.")
        return instants
