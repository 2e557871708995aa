"""The options of fit(): their defaults, and the values that each may take."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from rankreg._utils.checks import (
    Check,
    flag,
    integer_between,
    is_several,
    number,
    one_of,
    refuse,
    text,
)
from rankreg.errors import FormulaError, hint
from rankreg.plan.samples import Sample, design_of

MAX_REPS = 100_000
MAX_GRID = 2_000


def _jobs(name: str, value: Any) -> int:
    return (
        -1
        if isinstance(value, Integral) and value == -1
        else int(integer_between(1, 1024)(name, value))
    )


def _cluster(name: str, value: Any) -> str | tuple[str, ...]:
    wanted = "a column's name, two different names, or a label for each row"
    names = tuple(text(wanted)(name, own) for own in (value if is_several(value) else [value]))
    if not 1 <= len(names) == len(set(names)) <= 2:
        raise refuse(name, names, wanted)
    return names[0] if len(names) == 1 else names


def cluster_columns(cluster: str, available: Collection[str] = ()) -> list[str]:
    """Return the columns that a cluster's name stands for: "a:b" means the cells of a and b.

    A column whose own name has a colon goes first. As a part of a pair it needs backticks.
    """
    if cluster in available or ":" not in cluster:
        return [cluster]
    parts = re.findall(r"(?:`[^`]*`|[^:])+", cluster) or [cluster]
    return [part.strip().strip("`") for part in parts]


def _sample(name: str, value: Any) -> Sample:
    """fit() has turned any table into a Sample by now, and its columns of values into names."""
    if not isinstance(value, Sample):
        raise refuse(name, value, "a table or a Sample")
    if len(checked_options(design_of(value)).clusters) > 1:
        raise FormulaError(f"the Sample of {name}= takes one cluster column. Choose the coarser.")
    return value


def _tails(name: str, value: Any) -> int:
    rows = int(integer_between(0)(name, value))
    if 0 < rows < 30:
        raise refuse(name, value, "0, or at least 30, the fewest rows that estimate a tail's slope")
    return rows


def _grid(name: str, value: Any) -> int | tuple[float, ...]:
    if not is_several(value):
        return int(integer_between(2, MAX_GRID)(name, value))
    levels = tuple(number(0, 1, ends=False)(f"each level of {name}", level) for level in value)
    if not 2 <= len(levels) <= MAX_GRID or any(a >= b for a, b in pairwise(levels)):
        raise refuse(name, levels, f"a count, or 2 to {MAX_GRID:,} quantile levels in rising order")
    return levels


def _option(default: Any, check: Check) -> Any:
    return field(default=default, metadata={"check": check})


ESTIMATORS = ("correlation", "regression", "restricted", "restricted_regression", "reverse")
SCHEMES = ("empirical", "exponential", "wild", "m_out_of_n", "subsample")
COPULAS = ("gaussian", "clayton", "frank", "gumbel", "auto")


@dataclass(frozen=True)
class Options:
    """Every option of fit(), checked. None stands for "it depends on the formula"."""

    weights: str | None = _option(None, text("a column's name, or a value for each row"))
    frequency: str | None = _option(None, text("a column's name, or a count for each row"))
    cluster: str | tuple[str, ...] | None = _option(None, _cluster)
    subset: str | None = _option(None, text("a condition as text, such as \"sex == 'f'\""))
    ranks_from: str = _option("subset", one_of("subset", "all", "available"))
    against: Sample | None = field(default=None, metadata={"check": _sample})
    impute: str | None = _option(None, text('a formula, such as "log(father) ~ educ"'))
    impute_from: Sample | None = field(default=None, metadata={"check": _sample})
    percentiles: bool = _option(False, flag)
    missing: str = _option("drop", one_of("drop", "raise"))
    omega: float | None = _option(None, number(0, 1))

    inference: str | None = _option(None, one_of("analytic", "bootstrap", "jackknife", "none"))
    reps: int | None = _option(None, integer_between(2, MAX_REPS))
    scheme: str = _option("empirical", one_of(*SCHEMES))
    m: int | None = _option(None, integer_between(2))
    seed: int = _option(0, integer_between(0))
    jobs: int | None = _option(None, _jobs)
    progress: bool | None = _option(None, flag)

    estimator: str | None = _option(None, one_of(*ESTIMATORS))
    link: str = _option("logit", one_of("logit", "probit"))
    grid: int | tuple[float, ...] = _option(200, _grid)
    tails: int = _option(0, _tails)
    debias: bool | None = _option(None, flag)

    copula: str = _option("gaussian", one_of(*COPULAS))
    errors: str = _option("normal", one_of("normal", "laplace"))
    components: int = _option(1, integer_between(1, 5))
    knots: int | None = _option(None, integer_between(3, 100))
    method: str = _option("ml", one_of("ml", "em"))
    anchor: bool = _option(True, flag)

    given: tuple[str, ...] = ()
    """The options that the user set."""

    @property
    def may_widen_grid(self) -> bool:
        """Whether the grid is only a count, so that its ends are ours to choose."""
        return isinstance(self.grid, int) and not self.tails

    @property
    def levels(self) -> tuple[float, ...]:
        """The grid's quantile levels. A count spreads them from 0.01 to 0.99, as the paper does."""
        if isinstance(self.grid, tuple):
            return self.grid
        return tuple(np.linspace(0.01, 0.99, self.grid).tolist())

    @property
    def scale(self) -> float:
        """The highest rank."""
        return 100.0 if self.percentiles else 1.0

    @property
    def clusters(self) -> tuple[str, ...]:
        return (self.cluster,) if isinstance(self.cluster, str) else self.cluster or ()

    def columns(self, available: Collection[str] | None = None) -> list[tuple[str, str]]:
        """Return each column that an option names, after the option.

        Given the `available` columns, a cluster such as "a:b" is taken apart into a and b.
        """
        named = [("weights", self.weights), ("frequency", self.frequency)]
        result = [(option, name) for option, name in named if name is not None]
        for cluster in self.clusters:
            names = [cluster] if available is None else cluster_columns(cluster, available)
            result += [("cluster", name) for name in names]
        return result

    def chosen(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.given}


_CHECKS: dict[str, Check] = {f.name: f.metadata["check"] for f in fields(Options) if f.metadata}
OPTION_NAMES = tuple(_CHECKS)
ATTACHED_NAMES = {
    "weights": ("(the weights given)",),
    "frequency": ("(the frequency given)",),
    "cluster": ("(the cluster given)", "(the second cluster given)"),
}
"""The names that stand for a column that was given as a Series or an array."""
COLUMN_OPTIONS = tuple(ATTACHED_NAMES)
SAMPLE_OPTIONS = ("against", "impute_from")
RUNNING = ("jobs", "progress")
"""The options that change how a fit runs, and none of its numbers."""
# fit() spells these out, so a default among them does not count as the user's choice.
_IN_SIGNATURE = ("ranks_from", "percentiles", "missing", "scheme", "seed")
_FROM_OTHER_PACKAGES = {"na_action": "missing", "n_jobs": "jobs", "random_state": "seed"}


def checked_options(raw: Mapping[str, Any]) -> Options:
    values = {}
    for name, value in raw.items():
        if name not in _CHECKS:
            cure = hint(_FROM_OTHER_PACKAGES.get(name, name), _CHECKS)
            raise FormulaError(f"no option named {name!r}. {cure}")
        if value is None:
            continue
        value = _CHECKS[name](name, value)
        if name not in _IN_SIGNATURE or value != getattr(Options, name):
            values[name] = value
    return Options(**values, given=tuple(values))
