"""The flags of each command. A flag such as --ranks-from sets the argument ranks_from."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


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


# The kinds of flag.
TEXT = {"type": str}
INTEGER = {"type": int}
NUMBER = {"type": float}
NUMBERS = {"type": number}
REPEATED = {"action": "append"}  # Each use adds one text to a list.
PRESENT = {"action": "store_true"}  # The flag takes no value.
SWITCH = {"action": argparse.BooleanOptionalAction}  # --name is True, and --no-name is False.
NAME_AND_LABEL = {"action": "append", "nargs": 2, "metavar": ("NAME", "LABEL")}

# Several commands share these flags.
_SEED = Flag("--seed", INTEGER, "fixes every random draw (default 0)")
_ROWS = [
    Flag("--subset", TEXT, "a condition, such as \"sex == 'f' & age >= 30\""),
    Flag("--missing", TEXT, "drop (default) or raise"),
]

# The options of fit(), for the commands fit and explain.
FIT_FLAGS = [
    Flag("--weights", TEXT, "a column of sampling weights"),
    Flag("--frequency", TEXT, "a column of counts: each row stands for that many"),
    Flag("--cluster", REPEATED, "a column of cluster labels; twice for two-way clusters"),
    *_ROWS,
    Flag("--ranks-from", TEXT, "subset (default), all or available"),
    Flag("--against", TEXT, "a second data file that every r() ranks against"),
    Flag("--impute", TEXT, 'a formula, such as "log(father) ~ educ", that predicts a variable'),
    Flag("--impute-from", TEXT, "the second data file in which that is fitted"),
    Flag("--percentiles", SWITCH, "let ranks run from 0 to 100"),
    Flag("--omega", NUMBER, "ties: 0 for the smallest rank, 1 for the largest"),
    Flag("--inference", TEXT, "analytic, bootstrap, jackknife or none"),
    Flag("--reps", INTEGER, "bootstrap draws"),
    Flag("--scheme", TEXT, "empirical (default), exponential, wild, m_out_of_n or subsample"),
    Flag("--m", INTEGER, "the size of a draw, for the last two schemes"),
    _SEED,
    Flag("--jobs", INTEGER, "processes for the bootstrap; -1 for all cores"),
    Flag("--progress", SWITCH, "force the progress bar on or off"),
    Flag(
        "--estimator",
        TEXT,
        "cr: correlation, regression, restricted, restricted_regression or reverse",
    ),
    Flag("--link", TEXT, "cr: logit (default) or probit"),
    Flag("--grid", NUMBERS, "cr: a count of thresholds, or levels such as 0.1,0.5,0.9"),
    Flag("--tails", INTEGER, "cr: rows behind each restricted tail"),
    Flag("--debias", SWITCH, "cr: correct for many covariates (default: where that matters)"),
    Flag("--copula", TEXT, "me: gaussian (default), clayton, frank, gumbel or auto"),
    Flag("--errors", TEXT, "me: normal (default) or laplace"),
    Flag("--components", INTEGER, "me: normal components of the error"),
    Flag("--knots", INTEGER, "me: knots of the quantile functions"),
    Flag("--method", TEXT, "me: ml (default) or em"),
    Flag(
        "--anchor", SWITCH, "me: correct the observed measure (default), or report the model's own"
    ),
]

# The sampling design of each second data file.
SECOND_SAMPLE_FLAGS = [
    Flag(f"--{table}-{option}", TEXT, f"as --{option}, in the file of --{table}")
    for table in ("against", "impute-from")
    for option in ("weights", "frequency", "cluster")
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
]

# The columns to rank, and the options of csranks() and csranks_multinom().
RANKS_FLAGS = [
    Flag("--estimate", TEXT, "the column of estimates (default: estimate)"),
    Flag("--se", TEXT, "the column of their standard errors (default: se)"),
    Flag("--counts", TEXT, "instead, a column of counts from one poll"),
    Flag("--label", TEXT, "the column that names the populations"),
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
