"""SPSS and SAS files, through pyreadstat."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pandas as pd

from rankreg.errors import RankregError
from rankreg.readers.dates import SECONDS_IN_DAY, durations, times
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import blanks_as_missing, reading, require, with_labels
from rankreg.readers.sas_transport import check_transport_file


@dataclass(frozen=True)
class _Package:
    """How a statistical package stores dates. Only a display format tells them from numbers."""

    name: str
    origin: str
    """The day from which dates are counted."""
    date_formats: Mapping[str, int]
    """For each pattern of the display formats of dates, the seconds in one stored unit."""
    duration_formats: str
    """The pattern of the display formats of durations, which are stored in seconds."""

    def converted(self, column: pd.Series, display_format: str) -> pd.Series:
        """Return a column as dates or durations if its format, such as DATE9., says so."""
        if column.dtype.kind not in "iuf":
            return column
        name = display_format.upper().rstrip("0123456789.")
        if re.fullmatch(self.duration_formats, name):
            return durations(column.to_numpy(dtype=float))
        for formats, seconds in self.date_formats.items():
            if re.fullmatch(formats, name):
                return times(column.to_numpy(dtype=float) * seconds, self.origin)
        return column


_SPSS = _Package(
    name="SPSS",
    origin="1582-10-14",
    date_formats={"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": 1},
    duration_formats="[DM]?TIME",
)
_SAS = _Package(
    name="SAS",
    origin="1960-01-01",
    date_formats={
        "DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601D[TNXZ]": 1,
        "DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT": 1,
        "YEAR|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|QTRR?|YYQR[CDNPS]?|JULDAY": SECONDS_IN_DAY,
        "WEEK[UVW]|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": SECONDS_IN_DAY,
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON": SECONDS_IN_DAY,
        "JULIAN|(WEEK|WORD)DAT[EX]|(E|B|IS)8601DA": SECONDS_IN_DAY,
    },
    duration_formats="TIME|TIMEAMPM|TOD|HHMM|MMSS|(E|B|IS)8601TM",
)


def read_spss(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an SPSS file", "encoding", "labels")
    return _read(file, options, _SPSS, "read_sav")


def read_sas(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an SAS file", "encoding")
    return _read(file, options, _SAS, "read_sas7bdat")


def read_sas_transport(file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
    options.only("an SAS file", "encoding")
    return _read(file, options, _SAS, "read_xport")


def _read(file: IO[bytes], options: ReadOptions, package: _Package, function: str) -> pd.DataFrame:
    """Read a file with the function of pyreadstat that has this name."""
    read = getattr(require("pyreadstat", f"reading {package.name}"), function)
    with _temporary_copy(file) as path, reading(package.name):
        _, metadata = read(path, encoding=options.encoding, metadataonly=True)
        if function == "read_xport":
            check_transport_file(file, row_bytes=sum(metadata.variable_storage_width.values()))
        names = [metadata.column_names[place] for place in options.places(metadata.column_names)]
        frame, metadata = read(
            path, encoding=options.encoding, usecols=names, disable_datetime_conversion=True
        )
        frame = frame[names]
        for name in names:
            display_format = metadata.original_variable_types[name] or ""
            frame[name] = package.converted(frame[name], display_format)
        labels = {
            names.index(name): label_of for name, label_of in metadata.variable_value_labels.items()
        }
        return with_labels(blanks_as_missing(frame), labels, options)


@contextmanager
def _temporary_copy(file: IO[bytes]) -> Iterator[str]:
    """Yield the path of a copy of an open file, because pyreadstat 1.2 reads only from a path."""
    with ExitStack() as stack:
        try:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "data")
            with path.open("wb") as copy:
                shutil.copyfileobj(file, copy)
        except OSError as error:
            raise RankregError(
                f"reading it needs a copy in the temporary folder, which could not be made "
                f"({error.strerror}). Make room there, or name another folder in the environment "
                "variable TMPDIR."
            ) from None
        yield str(path)
