"""The statistic's distribution when Y and X are independent.

Of all the cases in which the null hypothesis holds, independence is the least favourable: it makes
the statistic largest. So its critical values are valid for the others too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import optimize

from rankreg._utils.arrays import Floats, generator
from rankreg._utils.checks import integer_between, one_of
from rankreg.errors import DataError, FormulaError, RankregError
from rankreg.monotonicity.bootstrap import multiplier_peaks, shuffled_peaks
from rankreg.monotonicity.multipliers import design_peaks
from rankreg.monotonicity.process import Process
from rankreg.plan.options import MAX_REPS, Options

_METHODS = ("bootstrap", "multiplier", "refined", "gumbel")
_ROUNDING = 1e-9
"""Numbers that differ by less than this are equal but for rounding."""
_DEFAULT_REPS = 999
"""With the statistic itself, this makes 1,000 values, of which 1% or 5% is a whole number."""
_MIN_REPS = 19
"""With fewer draws, no p-value can reach 5%."""
_SHUFFLED_BY_DEFAULT = 1_000_000
"""Up to so many scores (rows times grid points), shuffling is quick enough to be the default."""
_MAX_SHUFFLED = 100_000_000
"""Shuffling holds all scores in memory several times, and so many take 800 MB each time."""


def norming_constant(spans: Floats, curvature: float) -> float:
    """Return the paper's beta_n, the largest root of equation 7 or 16.

    `spans` holds the length of the grid along each regressor, in bandwidths, and `curvature` is
    the kernel's lambda.
    """
    d = len(spans)
    factor = np.prod(spans) * 2.0 ** (1 - d) * (8 * curvature / np.pi) ** (d / 2)

    def equation(beta: float) -> float:
        return float(factor * beta**d * np.exp(-2 * beta**2) - 1)

    peak = np.sqrt(d) / 2  # the left side of the equation rises until here, and then falls
    if equation(peak) <= 0:
        raise DataError(
            "the grid is too short, against the bandwidth, for the asymptotic distribution. "
            "Use method='bootstrap', a wider grid or a smaller bandwidth."
        )
    return float(optimize.brentq(equation, peak, 30, xtol=1e-14))


@dataclass(frozen=True)
class ExtremeValue:
    """The asymptotic distribution of theorems 3.1 and 6.1.

    Groups are independent, so their distribution functions multiply.
    """

    constants: Floats
    """The norming constant of each group."""
    n_regressors: int
    refined: bool
    """Whether to use the paper's higher-order approximation F_n, or else the Gumbel limit."""

    @property
    def _start(self) -> float:
        """The value up to which the p-value is one.

        The refined F_n falls until here, so its formula would reject perfectly monotone data.
        """
        return float(np.sqrt(self.n_regressors) / 2) if self.refined else 0.0

    def p_value(self, statistic: float) -> float:
        if statistic <= self._start:
            return 1.0
        beta = self.constants
        # Each group's distribution function is exp(-rate).
        if self.refined:
            rates = np.exp(-2 * (statistic**2 - beta**2)) * (statistic / beta) ** self.n_regressors
        else:
            rates = np.exp(-4 * beta * (statistic - beta))
        return float(-np.expm1(-rates.sum()))

    def critical_value(self, size: float) -> float:
        """Return the statistic whose p-value is `size`."""
        return float(optimize.brentq(lambda value: self.p_value(value) - size, self._start, 1e3))


@dataclass(frozen=True)
class Simulated:
    """A distribution given by draws.

    The statistic counts as one more draw, which makes the size of a permutation test exact.
    """

    draws: Floats

    def p_value(self, statistic: float) -> float:
        return float((1 + np.sum(self.draws >= statistic - _ROUNDING)) / (1 + len(self.draws)))

    def critical_value(self, size: float) -> float:
        """Return the draw that a statistic must exceed for a p-value of at most `size`."""
        place_from_top = int(size * (len(self.draws) + 1) + _ROUNDING)
        if not place_from_top:
            raise RankregError(f"a test of size {size:g} needs reps={round(1 / size)} or more")
        return float(np.sort(self.draws)[-place_from_top])


NullDistribution: TypeAlias = ExtremeValue | Simulated


def null_distribution(
    processes: Sequence[Process], method: str | None, reps: int | None, options: Options
) -> tuple[NullDistribution, str]:
    """Return the distribution of the largest statistic of all groups, and a description of it."""
    seed = options.seed
    if options.weights or options.cluster:
        return _for_design(processes, method, reps, options)
    n_scores = sum(len(process.x) * len(process.points) for process in processes)
    if method is None:
        method = "bootstrap" if n_scores <= _SHUFFLED_BY_DEFAULT else "multiplier"
    method = one_of(*_METHODS)("method", method)
    if method in ("refined", "gumbel"):
        if reps is not None:
            raise FormulaError(f"reps= would be ignored with method={method!r}. Remove one.")
        asymptotic = _extreme_value(processes, refined=method == "refined")
        return asymptotic, f"{method} extreme-value distribution, which is conservative"

    if method == "bootstrap":
        if n_scores > _MAX_SHUFFLED:
            raise DataError(
                f"the bootstrap would hold {n_scores:,} scores, and the limit is "
                f"{_MAX_SHUFFLED:,}. Use method='multiplier', or fewer grid points."
            )
        draw_peaks = shuffled_peaks
        description = "bootstrap, shuffling the outcome"
    else:
        draw_peaks = multiplier_peaks
        description = "multiplier bootstrap on binned data"
    reps = _checked_reps(reps)
    rng = generator(seed, "shuffle")
    draws_by_group = [draw_peaks(process, reps, rng) for process in processes]
    return Simulated(np.max(draws_by_group, axis=0)), f"{description}; {reps:,} draws, seed {seed}"


def _checked_reps(reps: int | None) -> int:
    return int(
        integer_between(_MIN_REPS, MAX_REPS)("reps", _DEFAULT_REPS if reps is None else reps)
    )


def _for_design(
    processes: Sequence[Process], method: str | None, reps: int | None, options: Options
) -> tuple[Simulated, str]:
    """Return the distribution, and its description, for rows with weights or clusters."""
    if one_of(*_METHODS)("method", method or "multiplier") != "multiplier":
        raise FormulaError(
            f"method={method!r} takes the rows as alike and independent, so it cannot allow for "
            "weights or clusters. Remove it."
        )
    reps = _checked_reps(reps)
    draws = design_peaks(processes, reps, generator(options.seed, "shuffle"))
    unit = "cluster" if options.cluster else "row"
    return Simulated(draws), f"multiplier bootstrap of {unit}s; {reps:,} draws, seed {options.seed}"


def _extreme_value(processes: Sequence[Process], refined: bool) -> ExtremeValue:
    constants = []
    for process in processes:
        spans = np.ptp(process.points, axis=0) / process.bandwidths
        constants.append(norming_constant(spans, process.kernel.curvature))
    return ExtremeValue(np.array(constants), processes[0].n_regressors, refined)
