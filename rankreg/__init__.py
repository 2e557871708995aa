"""Regressions on ranks, with valid standard errors, from R-like formulas."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rankreg.errors import DataError, FormulaError, RankregError, RankregWarning

if TYPE_CHECKING:
    from rankreg import datasets
    from rankreg.api import explain, fit
    from rankreg.batch.running import run
    from rankreg.files.reading import read_data
    from rankreg.monotonicity.api import MonotonicityTest, monotonicity_test
    from rankreg.plan.plan import Plan
    from rankreg.rank_sets.ranking import frank, irank
    from rankreg.results.compare import compare
    from rankreg.results.estimates import Estimates
    from rankreg.results.fit import Fit
    from rankreg.results.rank_sets import RankSets, csranks, csranks_multinom, cstaubest, cstauworst

__version__ = "0.2.0"
__all__ = [
    "DataError",
    "Estimates",
    "Fit",
    "FormulaError",
    "MonotonicityTest",
    "Plan",
    "RankSets",
    "RankregError",
    "RankregWarning",
    "compare",
    "csranks",
    "csranks_multinom",
    "cstaubest",
    "cstauworst",
    "datasets",
    "explain",
    "fit",
    "frank",
    "irank",
    "monotonicity_test",
    "read_data",
    "run",
]

# Names load on first use, so that the command's --help does not wait for pandas.
_HOMES = {
    "Estimates": "results.estimates",
    "Fit": "results.fit",
    "Plan": "plan.plan",
    "explain": "api",
    "fit": "api",
    "compare": "results.compare",
    "read_data": "files.reading",
    "run": "batch.running",
    "MonotonicityTest": "monotonicity.api",
    "monotonicity_test": "monotonicity.api",
    "RankSets": "results.rank_sets",
    "csranks": "results.rank_sets",
    "csranks_multinom": "results.rank_sets",
    "cstaubest": "results.rank_sets",
    "cstauworst": "results.rank_sets",
    "frank": "rank_sets.ranking",
    "irank": "rank_sets.ranking",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _load(name: str) -> Any:
    if name == "datasets":
        return import_module("rankreg.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'rankreg' has no attribute {name!r}")
    return getattr(import_module(f"rankreg.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # a visible __getattr__ would make type checkers accept any name
    __getattr__ = _load
