"""csranks() and its relatives, and the RankSets that they return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arguments import explains_misuse, methods_explain_misuse
from rankreg._utils.checks import coverage, flag, integer_between, one_of
from rankreg.errors import DataError
from rankreg.rank_sets import inputs
from rankreg.rank_sets.bounds import Question, Test
from rankreg.rank_sets.gaussian import GaussianTest
from rankreg.rank_sets.multinomial import MultinomialTest
from rankreg.rank_sets.ranking import irank
from rankreg.results.plots import drawing
from rankreg.results.plots.drawing import Axes
from rankreg.results.tables.report import Displayed, Report

MAX_DRAWN = 200_000_000
"""The most random numbers, draws times populations, to hold at once. They take 1.6 GB."""


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class RankSets(Displayed):
    """Confidence sets for ranks: each population's true rank lies from `lower` to `upper`.

    Rank 1 is the largest value.

    Examples
    --------
    >>> csranks({"a": 9.5, "b": 9.4, "c": 6.0}, se=[0.2, 0.2, 0.2]).upper.to_dict()
    {'a': 2, 'b': 2, 'c': 3}
    """

    _table: pd.DataFrame
    _count: int
    """The number of populations that were ranked. With which=, the table has fewer."""
    _title: str
    _method: str

    @property
    def rank(self) -> pd.Series:
        """The rank of each estimate. Ties share their smallest rank."""
        return self._table["rank"].copy()

    @property
    def lower(self) -> pd.Series:
        """The best rank that each population may have."""
        return self._table["lower"].copy()

    @property
    def upper(self) -> pd.Series:
        """The worst rank that each population may have."""
        return self._table["upper"].copy()

    def tidy(self) -> pd.DataFrame:
        """Return the columns ``estimate``, ``rank``, ``lower`` and ``upper``.

        Examples
        --------
        >>> csranks([9.5, 9.4, 6.0], se=[0.2, 0.2, 0.2]).tidy().loc[1].tolist()
        [9.4, 2.0, 1.0, 2.0]
        """
        return self._table.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each rank with its confidence set, the best at the top, and return the axes.

        Examples
        --------
        >>> csranks([9.5, 9.4, 6.0], se=[0.2, 0.2, 0.2]).plot().get_xlabel()
        'Rank (1 is the largest)'
        """
        return drawing.rank_sets(self._sorted(), self._count, self._title, ax)

    def _sorted(self) -> pd.DataFrame:
        return self._table.iloc[self._table["rank"].to_numpy().argsort(kind="stable")]

    def _report(self) -> Report:
        facts = (
            ("Ranked", f"{self._count:,} populations, the largest first"),
            ("Method", self._method),
        )
        return Report(self._title, facts, self._sorted())


def _question(values: pd.Series, side: str, simultaneous: bool, which: Any) -> Question:
    """Check the arguments that say which bounds are wanted, and for which populations."""
    side = one_of("two-sided", "lower", "upper")("side", side)
    places = inputs.chosen(which, values.index)
    return Question(len(values), places, side, flag("simultaneous", simultaneous))


def _sets(values: pd.Series, question: Question, test: Test, level: float, method: str) -> RankSets:
    """Return the sets that this test of pairs gives. `method` describes the test in words."""
    lower, upper = question.bounds(test)
    table = pd.DataFrame({"estimate": values, "rank": irank(values)}).iloc[question.which]
    kind = "confidence sets" if question.side == "two-sided" else f"{question.side} bounds"
    scope = "simultaneous" if question.simultaneous else "marginal"
    title = f"{100 * level:g}% {scope} {kind} for ranks"
    return RankSets(table.assign(lower=lower, upper=upper), len(values), title, method)


@explains_misuse
def csranks(
    estimates: Any,
    *,
    se: Any = None,
    cov: Any = None,
    level: float = 0.95,
    side: str = "two-sided",
    simultaneous: bool = True,
    stepdown: bool = True,
    which: Any = None,
    reps: int = 10_000,
    seed: int = 0,
) -> RankSets:
    """Return confidence sets for the ranks of asymptotically normal estimates.

    Parameters
    ----------
    estimates : sequence, Series or dict
        One for each population. A Series' index gives the labels.
    se : sequence or Series, optional
        Standard errors, for independent estimates.
    cov : matrix or DataFrame, optional
        The covariance matrix instead. It may be singular.
    level : float
        The coverage.
    side : {"two-sided", "lower", "upper"}
        With "lower", only the best possible rank is bounded.
    simultaneous : bool
        Cover all the ranks at once, or each on its own.
    stepdown : bool
        Test again without the pairs that are settled. The sets can only get shorter.
    which : label, list of labels or mask, optional
        Report only these populations. Without labels, they count from 0.
    reps, seed : int
        The number of normal draws, and their seed.

    Examples
    --------
    >>> csranks([9.5, 9.4, 6.0], se=[0.2, 0.2, 0.2]).lower.tolist()
    [1, 1, 3]
    """
    return gaussian_sets(
        np.inf, estimates, se, cov, level, side, simultaneous, stepdown, which, reps, seed
    )


def gaussian_sets(
    df: float,
    estimates: Any,
    se: Any = None,
    cov: Any = None,
    level: float = 0.95,
    side: str = "two-sided",
    simultaneous: bool = True,
    stepdown: bool = True,
    which: Any = None,
    reps: int = 10_000,
    seed: int = 0,
) -> RankSets:
    """Do the work of `csranks`, for a covariance with `df` degrees of freedom."""
    values = inputs.populations(estimates, "estimates")
    question = _question(values, side, simultaneous, which)
    level = coverage(level)
    fewest_reps = max(2, round(1 / (1 - level)))  # or no draw would lie past the quantile
    reps = integer_between(fewest_reps, MAX_DRAWN // len(values))("reps", reps)
    stepdown = flag("stepdown", stepdown)
    seed = integer_between(0)("seed", seed)
    matrix = inputs.covariance(estimates, values.index, se, cov)
    test = GaussianTest.of(values.to_numpy(), matrix, level, stepdown, reps, seed, df)
    kind = "stepdown" if stepdown else "single-step"
    distribution = "normal" if np.isinf(df) else "t"
    method = f"{kind} tests of pairs, {reps:,} {distribution} draws, seed {seed}"
    return _sets(values, question, test, level, method)


@explains_misuse
def csranks_multinom(
    counts: Any,
    *,
    level: float = 0.95,
    side: str = "two-sided",
    simultaneous: bool = True,
    which: Any = None,
    correction: str = "holm",
) -> RankSets:
    """Return confidence sets, valid at any sample size, for the ranks of a poll's categories.

    Parameters
    ----------
    counts : sequence, Series or dict
        How many respondents chose each category.
    level, side, simultaneous, which
        As in `csranks`.
    correction : {"holm", "bonferroni"}
        For testing many pairs. Holm's sets are never longer.

    Examples
    --------
    >>> csranks_multinom([310, 262, 96]).upper.tolist()
    [2, 2, 3]
    """
    values = inputs.populations(counts, "counts")
    if (values < 0).any() or (values % 1 != 0).any():
        raise DataError(
            "counts must be whole numbers of respondents, not shares or weighted totals. "
            "For those, use csranks() with their covariance."
        )
    if not values.any():
        raise DataError("every count is zero, so there is nothing to rank")
    question = _question(values, side, simultaneous, which)
    level = coverage(level)
    correction = one_of("holm", "bonferroni")("correction", correction)
    test = MultinomialTest(values.to_numpy(), level, correction)
    method = f"exact binomial tests of pairs, with {correction.title()}'s correction"
    return _sets(values.astype("int64"), question, test, level, method)


def _could_be_among(tau: int, name: str, side: str, estimates: Any, **options: Any) -> pd.Series:
    """Mark who may be among the `tau` best (if `side` is "lower") or worst (if it is "upper")."""
    count = len(inputs.populations(estimates, "estimates"))
    tau = integer_between(1, count)("tau", tau)
    sets = csranks(estimates, side=side, **options)
    return (sets.lower <= tau if side == "lower" else sets.upper > count - tau).rename(name)


@explains_misuse
def cstaubest(
    estimates: Any,
    *,
    tau: int = 2,
    se: Any = None,
    cov: Any = None,
    level: float = 0.95,
    stepdown: bool = True,
    reps: int = 10_000,
    seed: int = 0,
) -> pd.Series:
    """Return which populations may be among the `tau` largest, as a boolean Series.

    With probability `level`, the set holds all of the true ones. The other arguments are those
    of `csranks`.

    Examples
    --------
    >>> cstaubest([9.5, 9.4, 6.0], se=[0.2, 0.2, 0.2], tau=1).tolist()
    [True, True, False]
    """
    options = {"level": level, "stepdown": stepdown, "reps": reps, "seed": seed}
    return _could_be_among(tau, "best", "lower", estimates, se=se, cov=cov, **options)


@explains_misuse
def cstauworst(
    estimates: Any,
    *,
    tau: int = 2,
    se: Any = None,
    cov: Any = None,
    level: float = 0.95,
    stepdown: bool = True,
    reps: int = 10_000,
    seed: int = 0,
) -> pd.Series:
    """Return which populations may be among the `tau` smallest. See `cstaubest`.

    Examples
    --------
    >>> cstauworst([9.5, 9.4, 6.0], se=[0.2, 0.2, 0.2], tau=1).tolist()
    [False, False, True]
    """
    options = {"level": level, "stepdown": stepdown, "reps": reps, "seed": seed}
    return _could_be_among(tau, "worst", "upper", estimates, se=se, cov=cov, **options)
