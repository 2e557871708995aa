"""The flags of each command. A flag such as --ranks-from sets the argument ranks_from."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from rankreg.plan.option import Kind
from rankreg.plan.options import DESIGN_OPTIONS, OPTIONS, SAMPLE_OPTIONS


@dataclass(frozen=True)
class Flag:
    name: str
    kind: Mapping[str, Any]
    """What the flag takes, as keyword arguments of argparse's add_argument."""
    help: str


def number(text: str) -> int | float | list[float]:
    """Read a count, a number, or numbers with commas between them.

    argparse puts this function's name into its message: "invalid number value".
    """
    if "," in text:
        return [float(part) for part in text.split(",") if part.strip()]
    return int(text) if text.isdecimal() else float(text)


def _columns(text: str) -> str | list[str]:
    """Read one pattern, or names with commas between them."""
    return [name.strip() for name in text.split(",")] if "," in text else text.strip()


def replicates(text: str) -> dict[str, Any]:
    """Read columns and then settings, with commas between them, as in "w_*,method=fay,rho=0.5"."""
    parts = text.split(",")
    settings: dict[str, Any] = {}
    for part in parts:
        key, equals, value = (piece.strip() for piece in part.partition("="))
        if equals:
            settings[key] = value if key == "method" else float(value)
    return {"columns": _columns(",".join(part for part in parts if "=" not in part)), **settings}


class _AddName(argparse.Action):
    """Adds one name with its columns, as in "math=PV*MATH", to a dict."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None
    ) -> None:
        name, equals, columns = (piece.strip() for piece in values.partition("="))
        so_far = getattr(namespace, self.dest) or {}
        if not equals or name in so_far:
            raise argparse.ArgumentError(self, "give each name once, as in 'math=PV*MATH'")
        setattr(namespace, self.dest, so_far | {name: _columns(columns)})


# The kinds of flag.
TEXT = {"type": str}
INTEGER = {"type": int}
NUMBER = {"type": float}
NUMBERS = {"type": number}
REPEATED = {"action": "append"}  # Each use adds one text to a list.
PRESENT = {"action": "store_true"}  # The flag takes no value.
SWITCH = {"action": argparse.BooleanOptionalAction}  # --name is True, and --no-name is False.
NAME_AND_LABEL = {"action": "append", "nargs": 2, "metavar": ("NAME", "LABEL")}

_FLAG_KINDS: dict[Kind, Mapping[str, Any]] = {
    "text": TEXT,
    "integer": INTEGER,
    "number": NUMBER,
    "numbers": NUMBERS,
    "switch": SWITCH,
    "column": TEXT,
    "columns": REPEATED,
    "table": TEXT,
    "replicates": {"type": replicates},
    "names": {"action": _AddName, "metavar": "NAME=COLUMNS"},
}


def flag_name(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def _of_option(name: str) -> Flag:
    return Flag(flag_name(name), _FLAG_KINDS[OPTIONS[name].kind], OPTIONS[name].help)


# Several commands share these flags.
_SEED = _of_option("seed")
_ROWS = [_of_option("subset"), _of_option("missing")]

# The options of fit(), for the commands fit and explain.
FIT_FLAGS = [_of_option(name) for name in OPTIONS]

SCHEDULER_FLAG = Flag(
    "--scheduler", TEXT, "the address of a Dask scheduler, whose workers then fit by blocks"
)

# The sampling design of each second data file.
SECOND_SAMPLE_FLAGS = [
    Flag(
        flag_name(f"{table}_{name}"),
        TEXT if name == "cluster" else _FLAG_KINDS[OPTIONS[name].kind],
        f"as {flag_name(name)}, in the file of {flag_name(table)}",
    )
    for table in SAMPLE_OPTIONS
    for name in DESIGN_OPTIONS
]

# The options of monotonicity_test().
MONOTONICITY_FLAGS = [
    Flag("--bandwidth", NUMBERS, "in the regressor's units; with commas, one for each regressor"),
    Flag("--kernel", TEXT, "epanechnikov (default) or biweight"),
    Flag("--grid", NUMBERS, "a count of points, or the points with commas"),
    Flag("--direction", TEXT, "the null: increasing (default) or decreasing"),
    Flag("--scale", TEXT, "u_statistic (default) or density"),
    Flag("--method", TEXT, "bootstrap, multiplier, refined or gumbel"),
    Flag("--reps", INTEGER, "bootstrap draws"),
    _SEED,
    *_ROWS,
    _of_option("weights"),
    Flag("--cluster", TEXT, "a column of cluster labels, or a:b for the cells of two"),
]

# The columns to rank, and the options of csranks() and csranks_multinom().
RANKS_FLAGS = [
    Flag("--estimate", TEXT, "the column of estimates (default: estimate)"),
    Flag("--se", TEXT, "the column of their standard errors (default: se)"),
    Flag("--counts", TEXT, "instead, a column of counts from one poll"),
    Flag("--label", TEXT, "the column that names the populations"),
    Flag("--shrink", PRESENT, "give shrunken estimates in place of sets for the ranks"),
    Flag("--toward", REPEATED, "with --shrink, a column of covariates; may be repeated"),
    Flag("--level", NUMBER, "the coverage (default 0.95)"),
    Flag("--side", TEXT, "two-sided (default), lower or upper"),
    Flag("--simultaneous", SWITCH, "cover all ranks at once (default), or each on its own"),
    Flag("--stepdown", SWITCH, "shorten the sets by testing again (default)"),
    Flag("--which", REPEATED, "report only this population; may be repeated"),
    Flag("--correction", TEXT, "for counts: holm (default) or bonferroni"),
    Flag("--reps", INTEGER, "normal draws"),
    _SEED,
]

# The options of run().
RUN_FLAGS = [
    Flag("--jobs", INTEGER, "processes to use; -1 for all cores"),
    Flag("--scheduler", TEXT, "the address of a Dask scheduler to use instead"),
    Flag("--force", PRESENT, "fit finished models again"),
    Flag("--check", PRESENT, "only check the config and the column names"),
]

# The options of load() and compare().
TABLE_FLAGS = [
    Flag(
        "--measure", TEXT, "a stored measure, such as expected_rank, in place of the coefficients"
    ),
    Flag("--keep", REPEATED, "show only this coefficient or term; may be repeated"),
    Flag("--drop", REPEATED, "leave out this coefficient or term; may be repeated"),
    Flag("--label", NAME_AND_LABEL, "show NAME as LABEL; may be repeated"),
    Flag("--raw-labels", PRESENT, "in a LaTeX table, take each LABEL as LaTeX"),
    Flag("--intervals", PRESENT, "show 95%% intervals in place of standard errors"),
    Flag("--stars", PRESENT, "mark p-values below 0.1, 0.05 and 0.01"),
    Flag("--star-levels", NUMBERS, "other levels, such as 0.05,0.01"),
    Flag("--digits", INTEGER, "decimals to show (default 3)"),
]

# The options of read_data().
READ_FLAGS = [
    Flag("--encoding", TEXT, "such as cp1250"),
    Flag("--sep", TEXT, "the character between fields, or tab"),
    Flag("--decimal", TEXT, ". or ,"),
    Flag("--header", INTEGER, "the line of the column names, from 1"),
    Flag("--na-values", REPEATED, "a further word that means missing; may be repeated"),
    Flag("--sheet", TEXT, "the name of an Excel sheet"),
    Flag("--labels", SWITCH, "turn value labels into categories (default), or keep the numbers"),
    Flag("--dayfirst", SWITCH, "whether 01/02/1961 is in February"),
]

OUTPUT_FLAGS = [
    Flag(
        "--format",
        {"choices": ["text", "json", "csv", "markdown", "latex", "html"]},
        "by default, as --output's suffix says, or text",
    ),
    Flag("--output", {"metavar": "FILE"}, "write here, not to stdout"),
]
PLOT_FLAG = Flag("--plot", {"metavar": "FILE"}, "also save a picture: .png, .pdf or .svg")
