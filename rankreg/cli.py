"""The rankreg command. It imports the library only once there is work to do."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import rankreg


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="rankreg", description=rankreg.__doc__)
    parser.add_argument("--version", action="version", version=f"rankreg {rankreg.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a formula and print its summary")
    fit.add_argument("formula")
    fit.add_argument("data", choices=["example:mobility", "example:galton"])
    commands.add_parser("explain", help="say what a formula does").add_argument("formula")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rankreg.RankregWarning)  # the summary lists them
            if args.command == "explain":
                print(rankreg.explain(args.formula))
            else:
                data = getattr(rankreg.datasets, args.data.removeprefix("example:"))()
                print(rankreg.fit(args.formula, data).summary())
    except rankreg.RankregError as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
        return 2
    return 0
