"""A job is one fit of a batch: a model of the config, or one variant of a model with `vary`."""

import re
from dataclasses import dataclass
from typing import Any

from rankreg._utils.writing import system_path
from rankreg.batch.measure_list import Request
from rankreg.plan.needed import needed_columns
from rankreg.plan.options import COLUMN_OPTIONS, DESIGN_OPTIONS
from rankreg.readers.options import ReadOptions

_UNSAFE_CHARACTER = re.compile(
    r"""
    [\0-\x1f\x7f<>:"/\\|?*%]                      # what some system forbids, and the escape itself
    | ^[.\ ]                                      # a leading dot or space
    | ^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).   # the first letter of a device's name on Windows
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Source:
    """A data file, and how to read it."""

    path: str
    options: ReadOptions


@dataclass(frozen=True)
class SecondSample:
    """The file of against or impute_from, and the columns that give its sampling design."""

    source: Source
    design: dict[str, Any]


@dataclass(frozen=True)
class Job:
    name: str
    formula: str
    source: Source
    options: dict[str, Any]
    """The options of fit() that were set, apart from those in the two fields below."""
    second_samples: dict[str, SecondSample]
    """The options that name a second file."""
    options_if_column: dict[str, str]
    """The options that YAML gave as an unquoted No. They count only if a column has that name."""
    measures: dict[str, Request]
    """What to compute from the fit, by the label under which it is saved."""

    @property
    def sources(self) -> dict[str, Source]:
        """Every file that the job reads, by its key in the config: "data", "against" and so on."""
        second_sources = {key: sample.source for key, sample in self.second_samples.items()}
        return {"data": self.source, **second_sources}

    def needed_columns(self, key: str) -> frozenset[str] | None:
        """Return the columns to read from the file `sources[key]`. None stands for all of them."""
        if key == "data":
            return None if self.options_if_column else needed_columns(self.formula, self.options)
        # A second sample has a design of its own.
        of_main = (*COLUMN_OPTIONS, *DESIGN_OPTIONS)
        shared = {name: value for name, value in self.options.items() if name not in of_main}
        return needed_columns(self.formula, shared | self.second_samples[key].design, key)

    @property
    def file_name(self) -> str:
        """The name of the result's file. Characters that are unsafe there are written as %XX."""
        name = _UNSAFE_CHARACTER.sub(lambda match: f"%{ord(match[0]):02X}", self.name)
        return system_path(f"./{name}.json").name  # With "./", a leading ~ is not the home folder.
