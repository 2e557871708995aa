"""The commands and their arguments, as an argparse parser."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import rankreg
from rankreg.cli import flags
from rankreg.cli.flags import Flag

_EXIT_STATUSES = (
    "Exit status: 0 success, 1 a batch in which some model failed, "
    "2 unusable input, or a result that could not be computed or written."
)


@dataclass(frozen=True)
class _Positional:
    name: str
    help: str
    nargs: str | None = None
    """As in argparse: None for exactly one value, "?" for at most one, "+" for at least one."""


_FORMULA = _Positional("formula", "in quotes")
_DATA = _Positional(
    "data", "a text, Stata, SPSS, SAS, R, Excel or Arrow file, example:mobility or example:galton"
)


@dataclass(frozen=True)
class _Command:
    name: str
    purpose: str
    example: str
    positionals: Sequence[_Positional]
    options: Sequence[Flag]
    """The flags that become arguments of the library's function."""
    second_sample: Sequence[Flag] = ()
    reading: Sequence[Flag] = ()
    output: Sequence[Flag] = ()
    cluster: Sequence[Flag] = ()


_COMMANDS = [
    _Command(
        name="fit",
        purpose="fit a formula",
        example='"r(child) ~ r(father) + sex" example:mobility',
        positionals=[_FORMULA, _DATA],
        options=flags.FIT_FLAGS,
        second_sample=flags.SECOND_SAMPLE_FLAGS,
        reading=flags.READ_FLAGS,
        output=[*flags.OUTPUT_FLAGS, flags.PLOT_FLAG],
        cluster=[flags.SCHEDULER_FLAG],
    ),
    _Command(
        name="explain",
        purpose="say what a formula does",
        example='"cr(child) ~ cr(father) | educ"',
        positionals=[_FORMULA, replace(_DATA, nargs="?")],
        options=flags.FIT_FLAGS,
        second_sample=flags.SECOND_SAMPLE_FLAGS,
        reading=flags.READ_FLAGS,
    ),
    _Command(
        name="run",
        purpose="fit every model of a config file",
        example="models.toml --jobs 4",
        positionals=[_Positional("config", "a TOML or YAML file")],
        options=flags.RUN_FLAGS,
    ),
    _Command(
        name="table",
        purpose="put stored results side by side",
        example="results/*.json --stars",
        positionals=[_Positional("results", "JSON files, or a folder of them", nargs="+")],
        options=flags.TABLE_FLAGS,
        output=flags.OUTPUT_FLAGS,
    ),
    _Command(
        name="monotonicity",
        purpose="test stochastic monotonicity",
        example='"child ~ father" example:mobility',
        positionals=[_FORMULA, _DATA],
        options=flags.MONOTONICITY_FLAGS,
        reading=flags.READ_FLAGS,
        output=[*flags.OUTPUT_FLAGS, flags.PLOT_FLAG],
    ),
    _Command(
        name="ranks",
        purpose="confidence sets for ranks",
        example="scores.csv --estimate score --se se --label country",
        positionals=[_DATA],
        options=flags.RANKS_FLAGS,
        reading=flags.READ_FLAGS,
        output=[*flags.OUTPUT_FLAGS, flags.PLOT_FLAG],
    ),
]


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all the commands.

    Beside the arguments, its result has `command`, and two lists of attribute names:
    `option_names` for the command's own options, and `read_names` for those of read_data().
    """
    parser = argparse.ArgumentParser(
        prog="rankreg", description=rankreg.__doc__, epilog=_EXIT_STATUSES
    )
    parser.add_argument("--version", action="version", version=f"rankreg {rankreg.__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for command in _COMMANDS:
        _add_command(subparsers, command)
    return parser


def _add_command(subparsers: Any, command: _Command) -> None:
    placeholders = " ".join(positional.name.upper() for positional in command.positionals)
    example = f"rankreg {command.name} {command.example}"
    parser = subparsers.add_parser(
        command.name,
        help=command.purpose,
        description=f"{command.purpose.capitalize()}. Example: {example}",
        usage=f"rankreg {command.name} {placeholders} [options]",
        allow_abbrev=False,
    )
    for positional in command.positionals:
        parser.add_argument(
            positional.name,
            metavar=positional.name.upper(),
            help=positional.help,
            nargs=positional.nargs,
        )
    option_names = _add_flags(parser, command.options)
    _add_flags(parser, command.cluster)
    # The help leaves out a group that has no flags.
    _add_flags(parser.add_argument_group("the design of a second sample"), command.second_sample)
    reading = parser.add_argument_group("reading the data, where detection is not enough")
    read_names = _add_flags(reading, command.reading)
    _add_flags(parser.add_argument_group("output"), command.output)
    parser.set_defaults(option_names=option_names, read_names=read_names)


def _add_flags(group: Any, listed: Sequence[Flag]) -> list[str]:
    """Add flags to a parser or to a group of one, and return the names of their attributes."""
    return [group.add_argument(flag.name, help=flag.help, **flag.kind).dest for flag in listed]
