"""signal() and shrink(): check that the estimates suit them, and label what they return."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from rankreg._utils.arrays import Floats, Mask
from rankreg.data.levels import bracketed
from rankreg.diagnostics.wording import Finding
from rankreg.errors import DataError, FormulaError, listing
from rankreg.inference.normal import two_sided
from rankreg.inference.shrinkage import NoisyEstimates
from rankreg.inference.stored import with_intervals_alone
from rankreg.inference.uncertainty import Uncertainty
from rankreg.measures.definition import Measure

_FEWEST_GROUPS = 4
"""With fewer groups than this beyond the covariates, shrinkage cannot even reduce the error."""
_ENOUGH_GROUPS = 50
"""With fewer, the signal variance is too noisy for the intervals to keep their level."""
_ENOUGH_ROWS = 60
"""Without the correction, the variance of a line of fewer rows is over 5% too small."""
_ROUNDING = 1e-8
"""A standard error below this share of the median one is zero but for rounding."""
_MOST_CORRELATION = 0.1
"""The errors count as independent up to this mean correlation between two of them."""
_NOT_JOINT = (
    "shrunken estimates are biased on purpose, and their intervals hold only on average over the "
    "groups. For tests, combinations and ranks, use the estimates before shrink()."
)
_ONLY_INTERVALS = "signal() gives intervals, and no tests or covariance. See confint()."


@dataclass(frozen=True)
class Shrinkage:
    """The estimates of a measure that have a standard error, with their labels."""

    measure: Measure
    estimates: NoisyEstimates
    is_used: Mask
    """Marks those estimates among all of the measure's."""
    target: str
    """What the estimates are shrunk toward, in words."""
    has_small_errors: bool
    """Whether the standard errors are known to be too small, for want of a correction."""

    @classmethod
    def of(
        cls, measure: Measure, errors: Uncertainty, is_corrected: bool, toward: Any
    ) -> "Shrinkage":
        _require_one_for_each_group(measure, errors)
        if errors.corrected:
            # A standard error that is a little too small would pass for signal in every group.
            errors = errors.corrected()
            is_corrected = True
        is_used = ~np.isnan(errors.se)
        if measure.group_weights is not None and is_used.any():
            # A few rows that all have one outcome fit a line exactly, and that is no precision.
            is_used &= errors.se > _ROUNDING * np.nanmedian(errors.se)
        index = measure.index[is_used]
        covariates = _covariates(toward, index)
        _require_enough(len(index), covariates)
        _require_independent(errors, is_used)
        se = errors.se[is_used]
        weights = _weights(measure, se, is_used)
        estimates = NoisyEstimates(
            values=errors.estimates[is_used],
            se=se,
            df=errors.df[is_used],
            weights=weights / weights.sum(),
            covariates=covariates,
        )
        target = "their mean" if toward is None else "what the covariates predict"
        are_small = measure.group_weights is not None and weights.mean() < _ENOUGH_ROWS
        is_biased = errors.method in ("analytic", "replicates") and not is_corrected
        return cls(measure, estimates, is_used, target, are_small and is_biased)

    def _findings(self) -> list[Finding]:
        findings = []
        if not self.is_used.all():
            names = list(map(bracketed, self.measure.index[~self.is_used]))
            findings.append(Finding("left_out_of_signal", names=names))
        if self.has_small_errors:
            findings.append(Finding("noise_as_signal"))
        weights = self.estimates.weights
        effective = 1 / (weights @ weights)
        if effective < _ENOUGH_GROUPS:
            findings.append(Finding("few_groups", groups=effective, enough=_ENOUGH_GROUPS))
        return findings

    def signal(self) -> tuple[Measure, Uncertainty]:
        estimates = self.estimates
        note = Finding("signal", groups=len(estimates.values), target=self.target)
        measure = Measure(
            f"Signal in: {self.measure.title}",
            pd.Index(["sd", "reliability"]),
            self.measure.statistic,
            (note, *self._findings()),
        )
        lower, upper = estimates.signal_interval(0.95)
        return measure, with_intervals_alone(
            estimates.signal(estimates.signal_variance),
            se=(upper - lower) / (2 * two_sided(0.95)),
            interval=estimates.signal_interval,
            method="moments",
            description="from the spread of the groups",
            refusal=_ONLY_INTERVALS,
        )

    def shrunken(self) -> tuple[Measure, Uncertainty]:
        estimates = self.estimates
        note = Finding(
            "empirical_bayes",
            target=self.target,
            sd=np.sqrt(estimates.signal_variance),
            share=np.median(estimates.kept_share),
        )
        measure = Measure(
            f"Shrunken: {self.measure.title}",
            self.measure.index,
            self.measure.statistic,
            (note, *self._findings()),
            groups=self.measure.groups,
            before_shrinking=self._among_all(estimates.values),
        )
        errors = with_intervals_alone(
            self._among_all(estimates.shrunken),
            se=self._among_all(estimates.shrunken_se),
            interval=partial(self._interval, estimates.shrunken_interval),
            method="empirical Bayes",
            description="robust empirical Bayes",
            refusal=_NOT_JOINT,
        )
        return measure, replace(errors, limits=self.measure.limits)

    def _interval(self, of_used: Callable[[float], Floats], level: float) -> Floats:
        return np.array([self._among_all(end) for end in of_used(level)])

    def _among_all(self, values: Floats) -> Floats:
        """Put the values in their places, with NaN for the groups that were left out."""
        result = np.full(len(self.is_used), np.nan)
        result[self.is_used] = values
        return result


def _require_one_for_each_group(measure: Measure, errors: Uncertainty) -> None:
    if errors.has_intervals_alone:
        raise FormulaError("this is already a result of signal() or shrink(). Use its source.")
    if errors.extremes:
        raise FormulaError(
            "signal() and shrink() need standard errors, and a measurement error of unknown size "
            "leaves none. State its size in me()."
        )
    if measure.groups != len(measure.index) or measure.groups == 1:
        raise FormulaError(
            "signal() and shrink() need one estimate for each group, such as slopes() or "
            "expected_rank(0.25) of r(y) ~ r(x):g. For any other selection of estimates, pass "
            "their values and standard errors to Estimates.from_values()."
        )


def _require_enough(groups: int, covariates: Floats) -> None:
    needed = _FEWEST_GROUPS + covariates.shape[1] - 1
    if groups < needed:
        raise DataError(
            f"signal() and shrink() need at least {needed} groups with a standard error here, and "
            f"there are {groups}"
        )


def _require_independent(errors: Uncertainty, is_used: Mask) -> None:
    """Refuse errors that move together. What they share would be taken for noise between groups."""
    varies = is_used & (errors.sampling_se > 0)
    count = varies.sum()
    if errors.omitted or count < 2:  # a file without a covariance cannot be checked
        return
    # The variance of the sum of the standardised errors is the sum of all their correlations.
    contrast = np.where(varies, 1 / np.where(varies, errors.sampling_se, 1), 0)
    total = errors.sampling_covariance(contrast[None])[0, 0]
    correlation = (total - count) / (count * (count - 1))
    if correlation > _MOST_CORRELATION:
        raise DataError(
            "signal() and shrink() need estimates whose standard errors are nearly independent, "
            "and these "
            f"have a mean correlation of {correlation:.2f}. That happens when all groups share a "
            "baseline, a few clusters, or a control that is held far from its mean."
        )


def _weights(measure: Measure, se: Floats, is_used: Mask) -> Floats:
    """Weight a fit's groups by their rows, and published estimates by their precision.

    Where a standard error is itself noisy, its inverse would favour the groups in which it came out
    too small, and their noise would pass for signal.
    """
    if measure.group_weights is not None and se.any():
        return np.asarray(measure.group_weights[is_used])
    if not se.all():
        names = listing(map(bracketed, measure.index[is_used][se == 0]))
        raise DataError(f"the standard error is zero for {names}. Leave those out.")
    return np.asarray((se.min() / se) ** 2)


def _covariates(toward: Any, index: pd.Index) -> Floats:
    """Return a constant and the columns of `toward`, with a row for each label of `index`."""
    constant = np.ones((len(index), 1))
    if toward is None:
        return constant
    table = _aligned(toward, index)
    columns = pd.get_dummies(table.infer_objects(), drop_first=True)
    try:
        values = columns.to_numpy(dtype=float)
    except (TypeError, ValueError):
        raise DataError("toward= must hold numbers or categories") from None
    if not np.isfinite(values).all():
        raise DataError("toward= has infinite values")
    spread = values.std(axis=0)
    return np.hstack([constant, (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1)])


def _aligned(toward: Any, index: pd.Index) -> pd.DataFrame:
    """Return the rows of `toward` that have these labels, in their order."""
    is_labelled = isinstance(toward, pd.DataFrame | pd.Series) or (
        isinstance(toward, Mapping) and all(isinstance(each, pd.Series) for each in toward.values())
    )
    if not is_labelled or not len(pd.DataFrame(toward).columns):
        raise DataError(
            "toward= must be a pandas table or Series of covariates, with the groups as its index. "
            'One way to make it is data.groupby("place")[["poverty"]].mean().'
        )
    table = pd.DataFrame(toward)
    if table.index.has_duplicates:
        repeated = listing(map(bracketed, table.index[table.index.duplicated()].unique()))
        raise DataError(f"toward= must have one row for each group, and repeats {repeated}")
    places = table.index.get_indexer(index)
    if (places < 0).any():
        raise DataError(
            f"toward= has no row for {listing(map(bracketed, index[places < 0]))}. Its index must "
            "hold the labels of the estimates."
        )
    table = table.iloc[places]
    is_incomplete = table.isna().any(axis=1).to_numpy()
    if is_incomplete.any():
        raise DataError(
            f"toward= has missing values for {listing(map(bracketed, index[is_incomplete]))}. "
            "Fill them in, or leave those groups out."
        )
    return table
