"""The rankreg command's arguments. The library loads only once there is work to do."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import rankreg

_EXIT = "Exit status: 0 success, 1 a batch in which some model failed, 2 unusable input."
_DATA = "a text, Stata, SPSS, SAS, R, Excel or Arrow file, example:mobility or example:galton"


def _numbers(text: str) -> Any:
    """Read a count, a number, or numbers with commas between them."""
    if "," in text:
        return [float(part) for part in text.split(",") if part.strip()]
    return int(text) if text.isdecimal() else float(text)


_numbers.__name__ = "number"  # argparse names the type in its message
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_SEED = ("--seed", int, "fixes every random draw (default 0)")
_ROWS = [
    ("--subset", str, "a condition, such as \"sex == 'f' & age >= 30\""),
    ("--missing", str, "drop (default) or raise"),
]
_FIT = [
    ("--weights", str, "a column of sampling weights"),
    ("--frequency", str, "a column of counts: each row stands for that many"),
    ("--cluster", {"action": "append"}, "a column of cluster labels; twice for two-way clusters"),
    *_ROWS,
    ("--ranks-from", str, "subset (default), all or available"),
    ("--against", str, "a second data file that every r() ranks against"),
    ("--impute", str, 'a formula, such as "log(father) ~ educ", that predicts a variable'),
    ("--impute-from", str, "the second data file in which that is fitted"),
    ("--percentiles", _SWITCH, "let ranks run from 0 to 100"),
    ("--omega", float, "ties: 0 for the smallest rank, 1 for the largest"),
    ("--inference", str, "analytic, bootstrap, jackknife or none"),
    ("--reps", int, "bootstrap draws"),
    ("--scheme", str, "empirical (default), exponential, wild, m_out_of_n or subsample"),
    ("--m", int, "the size of a draw, for the last two schemes"),
    _SEED,
    ("--jobs", int, "processes for the bootstrap; -1 for all cores"),
    ("--progress", _SWITCH, "force the progress bar on or off"),
    (
        "--estimator",
        str,
        "cr: correlation, regression, restricted, restricted_regression or reverse",
    ),
    ("--link", str, "cr: logit (default) or probit"),
    ("--grid", _numbers, "cr: a count of thresholds, or levels such as 0.1,0.5,0.9"),
    ("--tails", int, "cr: rows behind each restricted tail"),
    ("--debias", _SWITCH, "cr: correct for many covariates (default: where that matters)"),
    ("--copula", str, "me: gaussian (default), clayton, frank, gumbel or auto"),
    ("--errors", str, "me: normal (default) or laplace"),
    ("--components", int, "me: normal components of the error"),
    ("--knots", int, "me: knots of the quantile functions"),
    ("--method", str, "me: ml (default) or em"),
    ("--anchor", _SWITCH, "me: correct the observed measure (default), or report the model's own"),
]
_SECOND = [
    (f"--{table}-{option}", str, f"as --{option}, in the file of --{table}")
    for table in ("against", "impute-from")
    for option in ("weights", "frequency", "cluster")
]
_MONOTONICITY = [
    ("--bandwidth", _numbers, "in the regressor's units; with commas, one for each regressor"),
    ("--kernel", str, "epanechnikov (default) or biweight"),
    ("--grid", _numbers, "a count of points, or the points with commas"),
    ("--direction", str, "the null: increasing (default) or decreasing"),
    ("--scale", str, "u_statistic (default) or density"),
    ("--method", str, "bootstrap, multiplier, refined or gumbel"),
    ("--reps", int, "bootstrap draws"),
    _SEED,
    *_ROWS,
]
_RANKS = [
    ("--estimate", str, "the column of estimates (default: estimate)"),
    ("--se", str, "the column of their standard errors (default: se)"),
    ("--counts", str, "instead, a column of counts from one poll"),
    ("--label", str, "the column that names the populations"),
    ("--level", float, "the coverage (default 0.95)"),
    ("--side", str, "two-sided (default), lower or upper"),
    ("--simultaneous", _SWITCH, "cover all ranks at once (default), or each on its own"),
    ("--stepdown", _SWITCH, "shorten the sets by testing again (default)"),
    ("--which", {"action": "append"}, "report only this population; may be repeated"),
    ("--correction", str, "for counts: holm (default) or bonferroni"),
    ("--reps", int, "normal draws"),
    _SEED,
]
_RUN = [
    ("--jobs", int, "processes to use; -1 for all cores"),
    ("--scheduler", str, "the address of a Dask scheduler to use instead"),
    ("--force", {"action": "store_true"}, "fit finished models again"),
    ("--check", {"action": "store_true"}, "only check the config and the column names"),
]
_TABLE = [
    ("--measure", str, "a stored measure, such as expected_rank, in place of the coefficients"),
    ("--keep", {"action": "append"}, "show only this coefficient or term; may be repeated"),
    ("--drop", {"action": "append"}, "leave out this coefficient or term; may be repeated"),
    ("--label", {"action": "append", "nargs": 2, "metavar": ("NAME", "LABEL")}, "may be repeated"),
    ("--stars", {"action": "store_true"}, "mark p-values below 0.1, 0.05 and 0.01"),
    ("--star-levels", _numbers, "other levels, such as 0.05,0.01"),
    ("--digits", int, "decimals to show (default 3)"),
]
_READ = [
    ("--encoding", str, "such as cp1250"),
    ("--sep", str, "the character between fields, or tab"),
    ("--decimal", str, ". or ,"),
    ("--header", int, "the line of the column names, from 1"),
    ("--na-values", {"action": "append"}, "a further word that means missing; may be repeated"),
    ("--sheet", str, "the name of an Excel sheet"),
    ("--labels", _SWITCH, "turn value labels into categories (default), or keep the numbers"),
    ("--dayfirst", _SWITCH, "whether 01/02/1961 is in February"),
]
# Each command's purpose, an example, its positional arguments, and its options.
_COMMANDS: dict[str, tuple[str, str, list[str], list[Any]]] = {
    "fit": (
        "fit a formula",
        '"r(child) ~ r(father) + sex" example:mobility',
        ["formula", "data"],
        _FIT,
    ),
    "explain": (
        "say what a formula does",
        '"cr(child) ~ cr(father) | educ"',
        ["formula", "data"],
        _FIT,
    ),
    "run": ("fit every model of a config file", "models.toml --jobs 4", ["config"], _RUN),
    "table": ("put stored results side by side", "results/*.json --stars", ["results"], _TABLE),
    "monotonicity": (
        "test stochastic monotonicity",
        '"child ~ father" example:mobility',
        ["formula", "data"],
        _MONOTONICITY,
    ),
    "ranks": (
        "confidence sets for ranks",
        "scores.csv --estimate score --se se --label country",
        ["data"],
        _RANKS,
    ),
}
_POSITIONAL = {
    "formula": "in quotes",
    "data": _DATA,
    "config": "a TOML or YAML file",
    "results": "JSON files, or a folder of them",
}
_COUNTS = {("explain", "data"): "?", ("table", "results"): "+"}


def _add(group: Any, flags: list[Any]) -> list[str]:
    settings = [
        (flag, kind if isinstance(kind, dict) else {"type": kind}, text)
        for flag, kind, text in flags
    ]
    return [group.add_argument(flag, help=text, **own).dest for flag, own, text in settings]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="rankreg", description=rankreg.__doc__, epilog=_EXIT)
    parser.add_argument("--version", action="version", version=f"rankreg {rankreg.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (purpose, example, positional, flags) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}. Example: rankreg {name} {example}",
            usage=f"rankreg {name} {' '.join(positional).upper()} [options]",
            allow_abbrev=False,
        )
        for argument in positional:
            count: Any = _COUNTS.get((name, argument))
            command.add_argument(
                argument, metavar=argument.upper(), help=_POSITIONAL[argument], nargs=count
            )
        command.set_defaults(option_names=_add(command, flags))
        if flags is _FIT:
            _add(command.add_argument_group("the design of a second sample"), _SECOND)
        if "data" in positional:
            group = command.add_argument_group("reading the data, where detection is not enough")
            command.set_defaults(read_names=_add(group, _READ))
        if name not in ("explain", "run"):
            group = command.add_argument_group("output")
            formats = ["text", "json", "csv", "markdown", "latex", "html"]
            group.add_argument(
                "--format", choices=formats, help="by default, as --output's suffix says, or text"
            )
            group.add_argument("--output", metavar="FILE", help="write here, not to stdout")
        if name not in ("explain", "run", "table"):
            group.add_argument(
                "--plot", metavar="FILE", help="also save a picture: .png, .pdf or .svg"
            )
    return parser


def _show_warning(message: Any, *details: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    if sys.getfilesystemencoding() == "ascii":  # Python then leaves other letters as raw bytes
        words = [
            word.encode(errors="surrogateescape").decode(errors="surrogateescape") for word in words
        ]
    if hasattr(sys.stdout, "reconfigure"):
        # A console shows what it can. A file or a pipe gets UTF-8, and so loses no letter.
        encoding = None if sys.stdout.isatty() or "PYTHONIOENCODING" in os.environ else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    args = _parser().parse_args(words)
    try:
        from rankreg.cli.commands import COMMANDS

        with warnings.catch_warnings():
            warnings.simplefilter("always", rankreg.RankregWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            status = COMMANDS[args.command](args)
        sys.stdout.flush()
    except (rankreg.RankregError, MemoryError) as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as head, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return status
