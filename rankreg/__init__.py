"""Regressions on ranks, with valid standard errors, from R-like formulas.

Users start with `fit`. To read the code, start with docs/architecture.md, and then with api.py.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rankreg.errors import DataError, FormulaError, RankregError, RankregWarning

if TYPE_CHECKING:
    from rankreg import datasets
    from rankreg.api import explain, fit
    from rankreg.batch.running import run
    from rankreg.monotonicity.api import MonotonicityTest, monotonicity_test
    from rankreg.plan.plan import Plan
    from rankreg.plan.samples import Replicates, Sample
    from rankreg.rank_sets.ranking import frank, irank
    from rankreg.readers.reading import read_data
    from rankreg.results.compare import compare
    from rankreg.results.estimates import Estimates
    from rankreg.results.fit import Fit
    from rankreg.results.loading import load
    from rankreg.results.rank_sets import RankSets, csranks, csranks_multinom, cstaubest, cstauworst

__version__ = "0.3.0"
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
    "Replicates",
    "Sample",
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
    "load",
    "monotonicity_test",
    "read_data",
    "run",
]

# Names load on first use, so that the command's --help does not wait for pandas.
_HOMES = {
    "api": ["explain", "fit"],
    "batch.running": ["run"],
    "readers.reading": ["read_data"],
    "monotonicity.api": ["MonotonicityTest", "monotonicity_test"],
    "plan.plan": ["Plan"],
    "plan.samples": ["Replicates", "Sample"],
    "rank_sets.ranking": ["frank", "irank"],
    "results.compare": ["compare"],
    "results.estimates": ["Estimates"],
    "results.fit": ["Fit"],
    "results.loading": ["load"],
    "results.rank_sets": ["RankSets", "csranks", "csranks_multinom", "cstaubest", "cstauworst"],
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _load(name: str) -> Any:
    if name == "datasets":
        return import_module("rankreg.datasets")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rankreg.{home}"), name)
    raise AttributeError(f"module 'rankreg' has no attribute {name!r}")


if not TYPE_CHECKING:  # a visible __getattr__ would make type checkers accept any name
    __getattr__ = _load
