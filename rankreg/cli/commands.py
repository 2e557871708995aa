"""What each command does. Results go to stdout; progress and warnings go to stderr."""

import io
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from rankreg._utils.writing import protect, system_path, write_atomically
from rankreg.api import explain, fit
from rankreg.batch.running import run
from rankreg.data.levels import label_of
from rankreg.errors import DataError, RankregError, collected, count, listing, warn
from rankreg.monotonicity.api import monotonicity_test
from rankreg.plan.expressions import column_cure
from rankreg.plan.needed import needed_columns
from rankreg.plan.options import SAMPLE_OPTIONS
from rankreg.plan.samples import DESIGN_OPTIONS, Sample
from rankreg.readers.options import ReadOptions
from rankreg.readers.reading import read_file
from rankreg.results.compare import compare
from rankreg.results.loading import load
from rankreg.results.rank_sets import csranks, csranks_multinom
from rankreg.results.storage import records
from rankreg.results.storage.saving import MOST_IN_A_BATCH
from rankreg.results.tables import formats

_FORMATS = {".json": "json", ".csv": "csv", ".md": "markdown", ".tex": "latex", ".html": "html"}
_TABLE_ONLY = ("csv", "markdown", "latex")
_NOT_TEXT = (".xlsx", ".xls", ".ods", ".docx", ".pdf", ".png", ".dta", ".parquet", ".rds", ".sav")
_PICTURES = (".png", ".pdf", ".svg", ".eps")


def _given(args: Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _read(args: Namespace) -> pd.DataFrame:
    """Read the columns of DATA that the formula uses."""
    needed = needed_columns(args.formula, vars(args)) if "formula" in args else None
    return read_file(
        args.data, replace(ReadOptions.of(_given(args, args.read_names)), needed=needed)
    )


@dataclass(frozen=True)
class _Outcome:
    result: Any
    table: pd.DataFrame
    record: Callable[[], dict[str, Any]]

    def text(self, style: str, warnings: list[str]) -> str:
        if style == "json":
            return records.to_json(records.header(warnings) | self.record())
        if style == "csv":
            rows = records.as_rows(self.table)
            return formats.spreadsheet([list(rows[0]), *(list(row.values()) for row in rows)])
        report = self.result._report()
        if style in ("text", "html"):
            return f"{report.text() if style == 'text' else report.html()}\n"
        return (formats.markdown if style == "markdown" else formats.latex)(report.grid()) + "\n"


def _with_output(compute: Callable[[Namespace, pd.DataFrame, dict[str, Any]], _Outcome]) -> Any:
    """Make a command that reads DATA, computes, and honours --format, --output and --plot."""

    def command(args: Namespace) -> int:
        output, picture = (None if p is None else system_path(p) for p in (args.output, args.plot))
        _check_targets(
            output, picture, [args.data, *filter(None, map(vars(args).get, SAMPLE_OPTIONS))]
        )
        try:
            with collected() as warnings:
                data = _read(args)
                outcome = compute(args, data, _given(args, args.option_names))
        finally:
            for message in warnings:
                warn(message)
        style = _style(args, output)
        text = outcome.text(style, warnings)
        if style in _TABLE_ONLY:
            for note in outcome.result._report().notes:
                print(f"Note: {formats.printable(note)}", file=sys.stderr)
        _emit(text, style, output)
        if picture:
            _save_picture(outcome.result, picture)
        return 0

    return command


def _style(args: Namespace, output: Path | None) -> str:
    return str(args.format or _FORMATS.get(output.suffix.lower() if output else "", "text"))


def _emit(text: str, style: str, output: Path | None) -> None:
    if output:
        write_atomically(output, text.encode("utf-8-sig" if style == "csv" else "utf-8", "replace"))
    else:
        print(text, end="")


def _check_targets(output: Path | None, picture: Path | None, inputs: Sequence[str]) -> None:
    """Fail before the fit, which may be long."""
    targets = [path for path in (output, picture) if path]
    protect(targets, map(system_path, inputs))
    for path in targets:
        if path.is_dir() or not path.parent.is_dir():
            raise RankregError(f"cannot write {path}: name a file, in a folder that exists")
    if output and output.suffix.lower() in _NOT_TEXT:
        raise RankregError(f"--output writes text: end the name in .txt, {listing(_FORMATS)}")
    if picture and picture.suffix.lower() not in _PICTURES:
        raise RankregError(f"--plot needs a name that ends in one of {listing(_PICTURES)}")
    if output and picture and output.resolve() == picture.resolve():
        raise RankregError("--output and --plot name the same file")


def _save_picture(result: Any, path: Path) -> None:
    import matplotlib
    from matplotlib import pyplot

    matplotlib.use("Agg")
    figure, content = result.plot().figure, io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    pyplot.close(figure)
    write_atomically(path, content.getvalue())


def _with_samples(args: Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """Read the files of --against and --impute-from. The options for reading DATA are its own."""
    for option in SAMPLE_OPTIONS:
        given = _given(args, [f"{option}_{name}" for name in DESIGN_OPTIONS])
        if option in options:
            design = {name.removeprefix(f"{option}_"): value for name, value in given.items()}
            needed = needed_columns(
                args.formula, vars(args) | dict.fromkeys(DESIGN_OPTIONS) | design, option
            )
            table = read_file(options[option], ReadOptions(needed=needed))
            options = options | {option: Sample(table, **design)}
        elif given:
            flag, lacking = (name.replace("_", "-") for name in (next(iter(given)), option))
            raise RankregError(f"--{flag} would be ignored without --{lacking}")
    return options


def _fit(args: Namespace, data: pd.DataFrame, options: dict[str, Any]) -> _Outcome:
    result = fit(args.formula, data, **_with_samples(args, options))
    return _Outcome(result, result.tidy(), lambda: result._record(MOST_IN_A_BATCH))


def _monotonicity(args: Namespace, data: pd.DataFrame, options: dict[str, Any]) -> _Outcome:
    test = monotonicity_test(args.formula, data, **options)
    row = {
        "statistic": test.statistic,
        "p_value": test.p_value,
        "critical_value": test.critical_value(),
    }
    record = {"formula": args.formula, "options": options, **row, "location": test.location}
    table = pd.DataFrame([row], pd.Index([args.formula], name="formula"))
    return _Outcome(test, table, lambda: record | {"summary": str(test.summary())})


def _ranks(args: Namespace, data: pd.DataFrame, options: dict[str, Any]) -> _Outcome:
    def column(flag: str) -> pd.Series:
        name, names = options.pop(flag, flag), list(map(str, data.columns))
        if names.count(name) != 1:
            raise RankregError(
                f"--{flag} must name one column, and {name!r} does not. {column_cure(name, names)}"
            )
        return data.iloc[:, names.index(name)]

    labels = column("label") if "label" in options else range(1, len(data) + 1)
    data = data.set_axis(pd.Index([label_of(label) for label in labels], name="label"))
    is_poll = "counts" in options
    for name in ("estimate", "se", "stepdown", "reps", "seed") if is_poll else ("correction",):
        if name in options:
            how = "with" if is_poll else "without"
            raise RankregError(f"--{name} would be ignored {how} --counts")
    if is_poll:
        sets = csranks_multinom(column("counts"), **options)
    else:
        sets = csranks(column("estimate"), se=column("se"), **options)
    return _Outcome(
        sets, sets.tidy(), lambda: {"options": options, "ranks": records.by_label(sets.tidy())}
    )


def _explain(args: Namespace) -> int:
    reading = _given(args, args.read_names)
    if reading and args.data is None:
        raise RankregError(f"--{next(iter(reading))} would be ignored without DATA")
    data = None if args.data is None else _read(args)
    print(explain(args.formula, data, **_with_samples(args, _given(args, args.option_names))))
    return 0


def _run(args: Namespace) -> int:
    results = run(args.config, progress=True, **_given(args, args.option_names))
    failed = [name for name, record in results.items() if record["status"] != "ok"]
    if args.check:
        print("The config and the column names are valid. Nothing was fitted.")
    else:
        ending = f"; failed: {listing(map(repr, failed))}" if failed else ""
        print(f"{len(results) - len(failed):,} of {count(len(results), 'model')} done{ending}.")
    return 1 if failed else 0


def _table(args: Namespace) -> int:
    paths: list[Path] = []
    for path in map(system_path, args.results):
        paths += sorted(path.glob("*.json")) or [path]  # a folder stands for its results
    output, options = args.output and system_path(args.output), _given(args, args.option_names)
    _check_targets(output, None, list(map(str, paths)))
    names = [unquote(path.stem) for path in paths]  # a batch writes some characters as %XX
    names = (
        names
        if len(set(names)) == len(names)
        else [f"({k}) {name}" for k, name in enumerate(names, 1)]
    )
    measure = options.pop("measure", None)
    options |= {
        "labels": dict(options.pop("label", [])),
        "stars": options.pop("star_levels", args.stars),
    }
    results, named = {}, list(map(system_path, args.results))
    for name, path in zip(names, paths, strict=True):
        try:
            results[name] = load(path, measure)
        except DataError as error:
            if path in named:
                raise
            warn(f"Left out {error}")  # a batch's folder may hold failed models
    if not results:
        raise DataError("none of these results can go into the table")
    for name, result in results.items():
        for message in result._report().warnings:
            warn(f"{name}: {message}")
    table, style = compare(results, **options), _style(args, output)
    if style == "csv":
        text = formats.spreadsheet(table._cells())
    elif style == "json":
        text = records.to_json(records.header([]) | {"table": table._cells()})
    else:
        text = getattr(table, f"to_{style}")() + "\n"
    _emit(text, style, output)
    return 0


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "fit": _with_output(_fit),
    "explain": _explain,
    "run": _run,
    "table": _table,
    "monotonicity": _with_output(_monotonicity),
    "ranks": _with_output(_ranks),
}
