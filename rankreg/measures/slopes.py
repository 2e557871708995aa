"""Each group's slope on one ranked regressor, however the formula codes the groups."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from rankreg._utils.arrays import Floats, Ints, Mask, Matrix
from rankreg._utils.linalg import dense
from rankreg.errors import FormulaError
from rankreg.estimators.linear import Estimator, LinearFit
from rankreg.formula.terms import term_text
from rankreg.formula.tree import markers_in
from rankreg.inference.uncertainty import UNLIMITED
from rankreg.measures import pairs, robustness
from rankreg.measures.coefficients import slopes_by_group
from rankreg.measures.correcting import AtCorrectedCoefficients
from rankreg.measures.definition import ON_RANKS, Measure, limits_of, measure, product_index
from rankreg.model import RankedModel
from rankreg.ranks.stage import Ranked
from rankreg.statistic import ByGroup, Equations, Partial, ResidualTerm


@measure(ON_RANKS, regressor=pairs.regressor_name)
def slopes(model: RankedModel, regressor: str | None) -> Measure:
    plan = model.plan
    stage = pairs.regressor_stage(model, regressor)
    sums, is_unknown = _sums_of_coefficients(model, stage)
    groups = pairs.group_labels(model, stage)
    label = plan.stages[stage].label
    return Measure(
        f"Slope of {plan.label(plan.response)} on {label}",
        product_index(groups) if groups else pd.Index([label]),
        Slopes(model.estimator, sums, is_unknown, model.layout.groups[stage].codes),
        withheld=sums @ model.singletons.coefficients > 0,
        limits=limits_of(model, -1, 1) if plan.estimator == "correlation" else UNLIMITED,
        unit=pairs.outcome_unit(model) / model.distributions.ranks[stage].std(),
        refits_effects=True,
        groups=len(is_unknown),
        group_codes=model.layout.groups[stage].codes,
        if_undefined="The other regressors determine the rank there.",
        correcting=AtCorrectedCoefficients,
        ordinary_errors=partial(robustness.of_combinations, model, sums, stage),
    )


def _sums_of_coefficients(model: RankedModel, stage: int) -> tuple[Matrix, Mask]:
    """Return which coefficients add up to each group's slope, and mark the slopes that none do."""
    lines = model.layout.design.lines
    if lines and lines.stage == stage:
        sums = sparse.eye_array(lines.width, format="csr")[lines.slopes]
        return sums, np.zeros(lines.count, dtype=bool)
    selection = model.layout.columns.selection
    of_all_columns = _sums_of_columns(model, stage)
    is_unknown = np.asarray(selection.violations(of_all_columns).any(axis=1))
    return sparse.csr_array(selection.apply(of_all_columns)), is_unknown


def _sums_of_columns(model: RankedModel, stage: int) -> Floats:
    """Return which columns, collinear ones included, add up to each group's slope."""
    plan = model.plan
    marker = plan.stages[stage].marker
    groups = model.layout.groups[stage]
    for term in plan.terms:
        if marker in markers_in(*term) and set(term) - set(groups.nodes) != {marker}:
            raise FormulaError(
                f"slopes() needs one slope for each group, and with the term {term_text(term)} the "
                "slope differs from row to row. Compare expected_rank() at two ranks instead."
            )
    columns = model.layout.columns.built
    used = [place for place, column in enumerate(columns) if marker in column.term]
    (sums,) = slopes_by_group(columns, used, groups).values()
    return sums


@dataclass(frozen=True)
class Slopes:
    """Sums of the coefficients."""

    estimator: Estimator
    sums: Matrix
    """Groups by coefficients."""
    is_unknown: Mask
    """Marks the groups whose slope depends on a column that was left out as collinear."""
    codes: Ints
    """The group of each row."""

    def __call__(self, ranked: Ranked) -> "SlopesValue":
        return self.of(self.estimator(ranked))

    def of(self, fit: LinearFit) -> "SlopesValue":
        values = np.where(self.is_unknown, np.nan, fit.predict(self.sums))
        return SlopesValue(fit, self.sums, self.codes, values)


@dataclass(frozen=True)
class SlopesValue:
    """The slopes. Every part of their derivative is the same sum of the coefficients' own."""

    fit: LinearFit
    sums: Matrix
    codes: Ints
    values: Floats

    def by_group(self) -> ByGroup | None:
        form = self.fit.by_group()
        return form and form.combined(self.sums, self.codes)

    def partials(self, contrast: Floats) -> Iterator[Partial]:
        return self.fit.partials(dense(contrast @ self.sums))

    def residual_terms(self) -> list[ResidualTerm]:
        return [
            ResidualTerm(regression, self.sums @ loadings)
            for regression, loadings in self.fit.residual_terms()
        ]

    def equations(self) -> Equations | None:
        of_fit = self.fit.equations()
        if of_fit is None:
            return None
        return Equations(self.sums @ of_fit.loadings, of_fit.partials)
