"""What a fit with instruments adds: its first stages, and two tests built on its reduced forms."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.checks import number
from rankreg.design.design import Outcome
from rankreg.design.layout import columns_in_terms
from rankreg.diagnostics.wording import Finding
from rankreg.errors import DataError, FormulaError
from rankreg.estimators.least_squares import LeastSquares
from rankreg.estimators.linear import LinearFit
from rankreg.estimators.two_stage import TwoStageFit
from rankreg.inference import wald
from rankreg.inference.uncertainty import Uncertainty
from rankreg.measures.definition import LINEAR, Measure, measure
from rankreg.model import RankedModel
from rankreg.model.instruments.first_stage import first_stage_models
from rankreg.model.instruments.strength import instruments_without_variance
from rankreg.ranks.stage import Ranked
from rankreg.statistic import Partial, ResidualTerm


@measure(LINEAR, needs="instruments")
def first_stage(model: RankedModel) -> dict[str, RankedModel]:
    return first_stage_models(model)


@dataclass(frozen=True)
class ReducedForms:
    """The coefficients of the excluded instruments, in one regression after another."""

    regressions: tuple[LeastSquares, ...]
    excluded: Ints

    def __call__(self, ranked: Ranked) -> "ReducedFormsValue":
        return ReducedFormsValue(
            tuple(regression(ranked) for regression in self.regressions), self.excluded
        )


@dataclass(frozen=True)
class ReducedFormsValue:
    """The fitted reduced forms. `excluded` holds the excluded instruments' places in each fit."""

    fits: tuple[LinearFit, ...]
    excluded: Ints

    @property
    def values(self) -> Floats:
        return np.concatenate([fit.values[self.excluded] for fit in self.fits])

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        for fit, part in zip(self.fits, np.split(contrast, len(self.fits), axis=1), strict=True):
            whole = np.zeros((len(part), len(fit.solution)))
            whole[:, self.excluded] = part
            yield from fit.partials(whole)

    def residual_terms(self) -> list[ResidualTerm]:
        terms = []
        for place, fit in enumerate(self.fits):
            ((regression, loadings),) = fit.residual_terms()
            among_fits = sparse.eye_array(len(self.fits), format="csr")[:, [place]]
            terms.append(
                ResidualTerm(regression, sparse.kron(among_fits, loadings[self.excluded], "csr"))
            )
        return terms


def _tested_columns(model: RankedModel) -> tuple[Ints, Ints]:
    """Return the endogenous columns among the regressors, and the instruments to be tested."""
    plan = model.plan
    layout = model.layout
    assert layout.instruments is not None
    endogenous = columns_in_terms(layout.columns.kept, plan.endogenous)
    is_instrument = columns_in_terms(layout.instruments.kept, plan.instruments)
    excluded = is_instrument & ~instruments_without_variance(model)
    if excluded.sum() < endogenous.sum():
        raise DataError(
            "this cannot be computed: levels of the instruments each lie in one cluster or row, so "
            "their noise shows in no variance. Cluster otherwise, use coarser instruments, or "
            "relevel() if it is only the baseline."
        )
    return np.flatnonzero(endogenous), np.flatnonzero(excluded)


def _reduced_forms(model: RankedModel, outcomes: list[Outcome]) -> Measure:
    """Build the regression of each of these outcomes on the instruments and the controls."""
    design = model.layout.design
    _, excluded = _tested_columns(model)
    columns = model.layout.instruments
    assert columns is not None
    regressions = tuple(LeastSquares(design.reduced_form(outcome)) for outcome in outcomes)
    names = pd.Index([columns.kept[place].name for place in excluded] * len(outcomes))
    is_instrument = columns_in_terms(columns.kept, model.plan.instruments)
    is_singleton = is_instrument & instruments_without_variance(model)
    left_out = [columns.kept[place].name for place in np.flatnonzero(is_singleton)]
    findings = (Finding("singleton_instruments", names=left_out),) if left_out else ()
    statistic = ReducedForms(regressions, excluded)
    return Measure("Reduced forms", names, statistic, findings, refits_effects=True)


@measure(LINEAR, needs="instruments")
def overidentification(model: RankedModel) -> Measure:
    """Return the regression of the residuals on the instruments."""
    endogenous, excluded = _tested_columns(model)
    design = model.layout.design
    if len(excluded) == len(endogenous):
        raise FormulaError(
            "there is nothing to test: that takes more instruments than endogenous terms"
        )
    return _reduced_forms(model, [design.outcome.plus(design.regressors, -model.fit.solution)])


def overidentifying_contrasts(model: RankedModel) -> Floats:
    """Return the contrasts that the test of overidentification sets to zero.

    They combine the coefficients of `overidentification`, and are orthogonal to the first stage. So
    the error in the estimated coefficients of the endogenous regressors does not move them.
    """
    endogenous, excluded = _tested_columns(model)
    fit = model.fit
    assert isinstance(fit, TwoStageFit)
    # On the scale of the instruments' own sizes, their units cannot matter.
    sizes = np.linalg.norm(fit.first_upper[:, excluded], axis=0)
    moved = sizes[:, None] * fit.first[np.ix_(excluded, endogenous)]
    basis, _ = np.linalg.qr(moved, mode="complete")
    orthogonal = basis[:, len(endogenous) :]
    return np.asarray(orthogonal.T * sizes)


@measure(LINEAR, needs="instruments", level=number(0, 1, ends=False))
def anderson_rubin(model: RankedModel, level: float) -> Measure:
    """Return the reduced forms of the outcome, and then of the endogenous regressor."""
    design = model.layout.design
    endogenous, _ = _tested_columns(model)
    if len(endogenous) > 1:
        raise FormulaError(
            "anderson_rubin() takes one endogenous coefficient, and this fit has "
            f"{len(endogenous)}. For one group, fit it with subset= and ranks_from='all'."
        )
    regressor = Outcome().plus(design.regressors.select(endogenous), np.ones(1))
    return _reduced_forms(model, [design.outcome, regressor])


def accepted_slopes(errors: Uncertainty, level: float) -> list[tuple[float, float]]:
    """Return every b at which a Wald test accepts that y - b x is unrelated to the instruments.

    `errors` are those of the reduced forms: of the outcome y, and then of the regressor x.
    """
    identity = np.eye(len(errors.estimates))
    instruments = len(identity) // 2
    # The test's distribution depends on the instruments alone, so b = 0 can stand for every b.
    critical = wald.critical_statistic(errors, identity[:instruments], level)
    if np.isinf(critical):
        return [(-np.inf, np.inf)]
    intervals: list[tuple[float, float]] = []
    for vcov in wald.covariances_for_test(errors, identity, instruments):
        intervals += _accepted(errors.estimates, vcov, critical)
    merged: list[tuple[float, float]] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            low, earlier_high = merged.pop()
            high = max(high, earlier_high)
        merged.append((low, high))
    return merged


def _accepted(values: Floats, vcov: Floats, critical: float) -> Iterator[tuple[float, float]]:
    """Yield the intervals of b that the test accepts under one covariance.

    The coefficients are g = g_y - b g_x, with a covariance V that is quadratic in b. An interval
    ends where g' V^-1 g equals the critical value c, which is where c V - g g' is singular.
    """
    count = len(values) // 2
    # Each coefficient is measured against its own size and its error together. The error alone
    # would not do: with perfect compliance the first stage has none.
    size = np.sqrt(critical * np.diag(vcov) + values**2)
    size = np.where(size > 0, size, size.max())
    # The instruments are put on one scale, and b in units of the ratio of the two sides' sizes.
    unit = float(size[:count].max() / size[count:].max())
    common = np.maximum(size[:count], unit * size[count:])
    scale = np.concatenate([common, common / unit])
    form = (critical * vcov - np.outer(values, values)) / np.outer(scale, scale)
    yy = form[:count, :count]
    xx = form[count:, count:]
    mixed = form[:count, count:] + form[:count, count:].T
    # The roots of det(yy - b mixed + b^2 xx) are the eigenvalues of a problem of twice the size.
    zero = np.zeros((count, count))
    one = np.eye(count)
    roots = linalg.eigvals(
        np.block([[zero, one], [-yy, mixed]]), np.block([[one, zero], [zero, xx]])
    )
    ends = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real).tolist()
    for low, high in pairwise([-np.inf, *ends, np.inf]):
        b = _between(low, high)
        if np.linalg.eigvalsh(yy - b * mixed + b * b * xx)[0] >= 0:
            yield low * unit, high * unit


def _between(low: float, high: float) -> float:
    """Return a finite point inside an interval whose ends may be infinite."""
    if np.isinf(low) and np.isinf(high):
        return 0.0
    if np.isinf(low):
        return high - 1 - abs(high)
    if np.isinf(high):
        return low + 1 + abs(low)
    return (low + high) / 2
