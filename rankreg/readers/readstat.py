"""SPSS and SAS files, through pyreadstat."""

import re
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pandas as pd

from rankreg.readers.dates import durations, times
from rankreg.readers.options import ReadOptions
from rankreg.readers.packages import blanks_as_missing, reading, require, with_labels


@dataclass(frozen=True)
class Reader:
    package: str
    function: str
    origin: str
    """The day from which dates count."""
    seconds: Mapping[str, int]
    """For the display formats of dates, the seconds in one unit."""
    duration: str
    """The display formats of durations, which are in seconds."""

    def __call__(self, file: IO[bytes], options: ReadOptions) -> pd.DataFrame:
        options.only(
            f"an {self.package} file", "encoding", *(["labels"] if self.package == "SPSS" else [])
        )
        read = getattr(require("pyreadstat", f"reading {self.package}"), self.function)
        with reading(self.package), tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "data")).open("wb") as copy:
                shutil.copyfileobj(file, copy)
            names = read(str(path), encoding=options.encoding, metadataonly=True)[1].column_names
            names = [names[place] for place in options.places(names)]
            frame, meta = read(
                str(path),
                encoding=options.encoding,
                usecols=names,
                disable_datetime_conversion=True,
            )
            frame = frame[names]
            for name in names:
                frame[name] = self._formatted(frame[name], meta.original_variable_types[name] or "")
            labels = {names.index(name): own for name, own in meta.variable_value_labels.items()}
            return with_labels(blanks_as_missing(frame), labels, options)

    def _formatted(self, column: pd.Series, display: str) -> pd.Series:
        name = display.upper().rstrip("0123456789.")
        if column.dtype.kind in "iuf":
            if re.fullmatch(self.duration, name):
                return durations(column.to_numpy(dtype=float))
            for formats, seconds in self.seconds.items():
                if re.fullmatch(formats, name):
                    return times(column.to_numpy(dtype=float) * seconds, self.origin)
        return column


_SAS_DATES = {
    "DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601D[TNXZ]": 1,
    "DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM[A-Z]*|EURDFDT": 1,
    "YEAR|MONTH|MONNAME|DAY|DOWNAME|WEEKDAY|QTRR?|YYQR[CDNPS]?|JULDAY|WEEK[UVW]": 86_400,
    "NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)": 86_400,
    "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQ)[BCDNPS]?|MONYY|YYMON": 86_400,
    "JULIAN|(WEEK|WORD)DAT[EX]|(E|B|IS)8601DA": 86_400,
}
_SAS_DURATIONS = "TIME|TIMEAMPM|TOD|HHMM|MMSS|(E|B|IS)8601TM"
read_spss = Reader(
    "SPSS", "read_sav", "1582-10-14", {"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS": 1}, "[DM]?TIME"
)
read_sas = Reader("SAS", "read_sas7bdat", "1960-01-01", _SAS_DATES, _SAS_DURATIONS)
read_xport = Reader("SAS", "read_xport", "1960-01-01", _SAS_DATES, _SAS_DURATIONS)
