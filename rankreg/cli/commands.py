"""What each command does. Results go to stdout; progress and warnings go to stderr."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from rankreg._utils.writing import system_path
from rankreg.api import explain, fit
from rankreg.batch.cluster import on_cluster
from rankreg.batch.running import run
from rankreg.cli.flags import flag_name
from rankreg.cli.output import Destination, Outcome, comparison_text
from rankreg.cli.streams import write_stdout
from rankreg.data.levels import label_of
from rankreg.errors import DataError, RankregError, collected, count, listing, warn
from rankreg.monotonicity.api import monotonicity_test
from rankreg.plan.expressions import column_cure
from rankreg.plan.needed import needed_columns
from rankreg.plan.options import DESIGN_OPTIONS, SAMPLE_OPTIONS
from rankreg.plan.samples import Sample
from rankreg.readers.engines import wants_blocks
from rankreg.readers.options import ReadOptions
from rankreg.readers.parquet_files import ParquetFiles, names_several
from rankreg.readers.reading import read_file
from rankreg.results.compare import compare
from rankreg.results.estimates import Estimates
from rankreg.results.loading import load
from rankreg.results.rank_sets import csranks, csranks_multinom
from rankreg.results.storage import records
from rankreg.results.storage.saving import MOST_IN_A_BATCH

# The ranks command takes either estimates or the counts of a poll. Each has flags of its own.
_ONLY_FOR_ESTIMATES = ("estimate", "se", "stepdown", "reps", "seed")
_ONLY_FOR_COUNTS = ("correction",)


def _given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Return those of the named arguments that the user gave, so that the rest keep defaults."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _read_data(args: Namespace) -> pd.DataFrame | Path:
    """Read DATA. If there is a formula, only the columns that it and the options use are read.

    Parquet files are left for fit() to read, if it may do so by blocks.
    """
    needed = needed_columns(args.formula, vars(args)) if "formula" in args else None
    given = _given(args, args.read_names)
    options = replace(ReadOptions.of(given), needed=needed)
    path = system_path(args.data)
    if "engine" in args and not given and wants_blocks(args.formula, path, vars(args)):
        return path
    if names_several(path):
        return ParquetFiles.at(path).read_with(options)
    return read_file(args.data, options)


def _fit_options(args: Namespace) -> dict[str, Any]:
    """Return the options for fit(), with a Sample in place of the name of each second file."""
    options = _given(args, args.option_names)
    for option in SAMPLE_OPTIONS:
        design = {name: getattr(args, f"{option}_{name}") for name in DESIGN_OPTIONS}
        given_design = {name: column for name, column in design.items() if column is not None}
        if option in options:
            needed = needed_columns(args.formula, vars(args) | design, option)
            # The flags for reading, such as --sep, describe DATA alone.
            table = read_file(options[option], ReadOptions(needed=needed))
            options[option] = Sample(table, **given_design)
        elif given_design:
            ignored = flag_name(f"{option}_{next(iter(given_design))}")
            raise RankregError(f"{ignored} would be ignored without {flag_name(option)}")
    return options


def _analyse(compute: Callable[[Namespace, Any], Outcome], args: Namespace) -> int:
    """Run a command that reads DATA, computes, and honours --format, --output and --plot."""
    inputs = _given(args, ["data", *SAMPLE_OPTIONS]).values()
    destination = Destination.of(args, map(system_path, inputs))
    try:
        with collected() as warnings:
            outcome = compute(args, _read_data(args))
    finally:
        for message in warnings:  # They may explain an error, so they are shown in any case.
            warn(message)
    destination.deliver(outcome, warnings)
    return 0


def _fit_command(args: Namespace) -> int:
    if args.scheduler is not None:
        if args.engine == "memory":
            raise RankregError("--scheduler would be ignored with --engine memory. Remove one.")
        args.engine = args.engine or "dask"
    with on_cluster(args.scheduler):  # A plot may take further passes, so this holds to the end.
        return _analyse(_fit, args)


def _fit(args: Namespace, data: pd.DataFrame | Path) -> Outcome:
    result = fit(args.formula, data, **_fit_options(args))
    return Outcome(result, result.tidy(), lambda: result._record(MOST_IN_A_BATCH))


def _monotonicity(args: Namespace, data: pd.DataFrame) -> Outcome:
    options = _given(args, args.option_names)
    test = monotonicity_test(args.formula, data, **options)
    row = {
        "statistic": test.statistic,
        "p_value": test.p_value,
        "critical_value": test.critical_value(),
    }
    record = {"formula": args.formula, "options": options, **row, "location": test.location}
    table = pd.DataFrame([row], pd.Index([args.formula], name="formula"))
    return Outcome(test, table, lambda: record | {"summary": str(test.summary())})


def _ranks(args: Namespace, data: pd.DataFrame) -> Outcome:
    options = _given(args, args.option_names)

    def pop_column(option: str) -> pd.Series:
        """Return the column that an option names. By default, it has the option's own name."""
        return _column(data, option, options.pop(option, option))

    labels = pop_column("label") if "label" in options else range(1, len(data) + 1)
    data = data.set_axis(pd.Index([label_of(label) for label in labels], name="label"))
    if options.pop("shrink", False):
        estimates = Estimates.from_values(pop_column("estimate"), se=pop_column("se"))
        toward = {name: _column(data, "toward", name) for name in options.pop("toward", [])}
        _refuse_ignored(options, list(options), "with --shrink")
        return _shrunken(estimates, toward)
    _refuse_ignored(options, ["toward"], "without --shrink")
    if "counts" in options:
        _refuse_ignored(options, _ONLY_FOR_ESTIMATES, "with --counts")
        sets = csranks_multinom(pop_column("counts"), **options)
    else:
        _refuse_ignored(options, _ONLY_FOR_COUNTS, "without --counts")
        sets = csranks(pop_column("estimate"), se=pop_column("se"), **options)
    table = sets.tidy()
    return Outcome(sets, table, lambda: {"options": options, "ranks": records.by_label(table)})


def _column(data: pd.DataFrame, option: str, name: str) -> pd.Series:
    names = [str(column) for column in data.columns]
    if names.count(name) != 1:
        cure = column_cure(name, names)
        raise RankregError(f"--{option} must name one column, and {name!r} does not. {cure}")
    return data.iloc[:, names.index(name)]


def _shrunken(estimates: Estimates, toward: dict[str, pd.Series]) -> Outcome:
    shrunken = estimates.shrink(toward or None)
    table = shrunken.tidy()
    table.insert(0, "before", estimates.coef())
    options = {"shrink": True, "toward": list(toward)}
    return Outcome(
        shrunken, table, lambda: {"options": options, "shrunken": records.by_label(table)}
    )


def _refuse_ignored(given: dict[str, Any], names: Sequence[str], circumstance: str) -> None:
    for name in names:
        if name in given:
            raise RankregError(f"{flag_name(name)} would be ignored {circumstance}")


def _explain(args: Namespace) -> int:
    if args.data is None:
        _refuse_ignored(_given(args, args.read_names), args.read_names, "without DATA")
        data = None
    else:
        data = _read_data(args)
    write_stdout(f"{explain(args.formula, data, **_fit_options(args))}\n")
    return 0


def _run(args: Namespace) -> int:
    results = run(args.config, progress=True, **_given(args, args.option_names))
    if args.check:
        write_stdout("The config and the column names are valid. Nothing was fitted.\n")
        return 0
    failed = [name for name, record in results.items() if record["status"] != "ok"]
    ending = f"; failed: {listing(map(repr, failed))}" if failed else ""
    done = len(results) - len(failed)
    write_stdout(f"{done:,} of {count(len(results), 'model')} done{ending}.\n")
    return 1 if failed else 0


def _table(args: Namespace) -> int:
    named_paths = [system_path(name) for name in args.results]
    files = [file for path in named_paths for file in _result_files(path)]
    destination = Destination.of(args, files)
    options = _given(args, args.option_names)
    results = _load_results(files, named_paths, options.pop("measure", None))
    options["labels"] = dict(options.pop("label", []))
    options["stars"] = options.pop("star_levels", args.stars)
    raw_labels = options.pop("raw_labels", False)
    if raw_labels and destination.format_name != "latex":
        raise RankregError("--raw-labels would be ignored, because this table is not LaTeX")
    comparison = compare(results, **options)
    if raw_labels:
        destination.write(comparison.to_latex(raw_labels=True) + "\n")
    else:
        destination.write(comparison_text(comparison, destination.format_name))
    return 0


def _result_files(path: Path) -> list[Path]:
    """Return the JSON files of a folder. Any other path is returned for load() to judge."""
    files = sorted(path.glob("*.json")) if os.path.isdir(path) else []
    return files or [path]


def _load_results(
    files: Sequence[Path], named_paths: Sequence[Path], measure: str | None
) -> dict[str, Estimates]:
    """Return the stored results by the headings of their columns, and repeat their warnings.

    A file among `named_paths` must be usable. The others come from a folder, which may also hold
    the failed models of a batch.
    """
    headings = [unquote(file.stem) for file in files]  # A batch writes some characters as %XX.
    if len(set(headings)) < len(headings):
        headings = [f"({number}) {heading}" for number, heading in enumerate(headings, 1)]
    results = {}
    for heading, file in zip(headings, files, strict=True):
        try:
            results[heading] = load(file, measure)
        except DataError as error:
            if file in named_paths:
                raise
            warn(f"Left out {error}")
    if not results:
        raise DataError("none of these results can go into the table")
    for heading, result in results.items():
        for message in result._report().warnings:
            warn(f"{heading}: {message}")
    return results


# Each takes the parsed arguments, and returns the exit status.
COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "fit": _fit_command,
    "explain": _explain,
    "run": _run,
    "table": _table,
    "monotonicity": partial(_analyse, _monotonicity),
    "ranks": partial(_analyse, _ranks),
}
