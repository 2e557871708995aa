"""Confidence intervals and p-values of single estimates. The two always agree."""

from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError, warn
from rankreg.inference import bootstrap, normal
from rankreg.inference.logit_scale import LogitScale
from rankreg.inference.uncertainty import Uncertainty

_MANY_INTERVALS = 20
"""From this many simultaneous intervals, each depends on the far tail of its t statistic."""
_HEAVY_TAIL = 1.2
"""If few degrees of freedom widen them by more than this, skewness matters in that tail too."""
_MOST_SIMULATED = 5_000
"""For more estimates than this, the covariance is too large to simulate from."""


def interval(errors: Uncertainty, level: float, simultaneous: bool = False) -> Floats:
    """Return two rows: the lower end of each estimate's interval, and the upper end."""
    if table := errors.table:
        if level == 0.95 and not simultaneous:
            return _within_limits(errors, np.array([table.lower, table.upper]))
        if simultaneous or table.at_level is None:
            raise DataError(table.refusal)
        return _within_limits(errors, table.at_level(level))
    if errors.extremes:
        by_case = np.array([interval(case, level, simultaneous) for case in _cases(errors)])
        ends = np.array([by_case[:, 0].min(axis=0), by_case[:, 1].max(axis=0)])
        return np.where(np.isnan(errors.se), np.nan, _within_limits(errors, ends))
    if scale := LogitScale.of(errors):
        ends = scale.back(interval(scale.transformed(errors), level, simultaneous))
    else:
        half_width = errors.se * _critical_values(errors, level, simultaneous)
        ends = np.array([errors.estimates - half_width, errors.estimates + half_width])
    return _within_limits(errors, ends)


def _within_limits(errors: Uncertainty, ends: Floats) -> Floats:
    # An estimate can itself lie outside the range, and its interval must still hold it.
    lowest = np.minimum(errors.limits.lower, errors.estimates)
    highest = np.maximum(errors.limits.upper, errors.estimates)
    return np.asarray(np.clip(ends, lowest, highest))


def p_values(errors: Uncertainty, target: Floats | float = 0.0) -> Floats:
    """Return each estimate's two-sided p-value for the hypothesis that it equals `target`.

    A stored table has only the p-values for a target of zero, and returns those.
    """
    if errors.table:
        return errors.table.p_values
    if errors.extremes:
        cases = _cases(errors)
        largest = np.max([p_values(case, target) for case in cases], axis=0)
        sides = np.sign([case.estimates - target for case in cases])
        largest[np.ptp(sides, axis=0) > 0] = 1.0  # the target lies between two of the cases
        return np.where(np.isnan(errors.se), np.nan, largest)
    if scale := LogitScale.of(errors):
        targets = np.full(len(errors.estimates), target)
        return p_values(scale.transformed(errors), scale.forward(targets))
    statistics = normal.ratios(errors.estimates - target, errors.se)
    by_formula = normal.p_values(statistics, errors.df)
    if errors.draws is None:
        return by_formula
    known = np.where(np.isnan(statistics), 0, statistics)
    by_draws = bootstrap.p_values(errors.draws, errors.sampling_se, known)
    return np.where(errors.is_widened | np.isnan(errors.se), by_formula, by_draws)


def _cases(errors: Uncertainty) -> list[Uncertainty]:
    """Return the results at the extreme sizes of measurement error, and at the estimated size.

    An estimate need not lie between the extremes, so it counts as one more case. It is not drawn
    again, and borrows its sampling error from the first of them.
    """
    return [*errors.extremes, replace(errors.extremes[0], estimates=errors.estimates)]


def _critical_values(errors: Uncertainty, level: float, simultaneous: bool) -> Floats:
    """Return how many standard errors each interval reaches to either side."""
    pointwise = normal.critical_values(level, errors.df)
    if errors.draws is not None:
        # Draws say nothing of an error that had to be widened.
        by_draws = bootstrap.critical_values(errors.draws, errors.sampling_se, level)
        pointwise = np.where(errors.is_widened, pointwise, by_draws)
    if not simultaneous or not len(pointwise):
        return pointwise
    reference = errors.degrees_of_freedom.simultaneous()
    has_error = ~np.isnan(errors.se)
    factors = np.ones(len(pointwise))
    factors[has_error] = reference.widening(level, has_error)
    if np.sum(factors > _HEAVY_TAIL) >= _MANY_INTERVALS:
        warn(
            "Few rows or clusters carry each of these many estimates. Simultaneous intervals allow "
            "for that, but not for skewed residuals, and so can miss about twice as often as their "
            "level says. Use larger groups, or a higher level."
        )
    if errors.draws is not None and has_error.all() and not errors.is_widened.any():
        joint = bootstrap.simultaneous_critical_value(errors.draws, errors.sampling_se, level)
    elif len(pointwise) > _MOST_SIMULATED:
        joint = normal.sidak(level, int(has_error.sum()), reference.common_df)
    else:
        joint = normal.sup_t(errors.sampling_vcov, level, errors.seed, reference.common_df)
    if errors.draws is None:
        return np.maximum(joint * factors, pointwise)
    return np.asarray(np.maximum(joint, pointwise) * factors)
