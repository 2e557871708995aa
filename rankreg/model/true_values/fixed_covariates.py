"""The covariates at which a conditional distribution of the true values is taken."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.checks import refuse
from rankreg.data.evaluate import columns_of
from rankreg.data.table import Table
from rankreg.data.variables import Variables
from rankreg.errors import DataError, FormulaError, hint, listing, warn
from rankreg.formula.terms import factors_of
from rankreg.formula.tree import Node
from rankreg.measurement_error.joint import Latent
from rankreg.model.ranked import RankedModel
from rankreg.model.true_values.correction import Correction


@dataclass(frozen=True)
class Cases:
    """Some rows of covariates, to average over."""

    columns: tuple[Floats, ...]
    """Each side's orthonormal covariates, as columns by rows."""
    groups: Ints
    """The group whose copula applies to each row."""
    shares: Floats
    """The weight of each row. They add up to one."""

    @classmethod
    def of_sample(cls, latent: Latent) -> "Cases":
        return cls(latent.patterns.columns, latent.patterns.groups, latent.shares)


def fixed_cases(model: RankedModel, correction: Correction, covariates: Any) -> Cases:
    """Read the argument covariates=. Any covariate that it leaves out is held at its mean."""
    given = [factors_of(variable.planned.given) for variable in correction.modelled.values()]
    nodes = [*(node for of_side in given for node in of_side), *correction.groups.cells.nodes]
    if not nodes:
        raise FormulaError("covariates= would be ignored, because the formula has none")
    if isinstance(covariates, str) and covariates != "mean":
        raise refuse("covariates", covariates, '"mean", a dict or a table')
    if isinstance(covariates, str) or (isinstance(covariates, Mapping) and not covariates):
        cases = _at_means(model, correction, correction.variables)
    else:
        cases = _from_table(model, correction, nodes, Table.of(covariates))
    for side, columns in enumerate(cases.columns):
        if np.any(np.diff(correction.latent.margin(side).nodes(columns), axis=1) <= 0):
            raise DataError(
                "these covariates lie so far from the data that the fitted quantiles cross. "
                "Choose values nearer to the sample's."
            )
    return cases


def _from_table(
    model: RankedModel, correction: Correction, nodes: list[Node], table: Table
) -> Cases:
    """Return the cases for each row of the user's table. The rows count equally."""
    fitted = correction.variables
    names = [name.name for name in columns_of(nodes)]
    if set(names) <= set(table.columns):
        # Rows of the data may come with all their columns, but any other name is a slip.
        if unknown := [name for name in table.columns if name not in model.table.columns]:
            warn(f"covariates= has {listing(unknown)}, which the data lack. That is ignored.")
        variables = _complete(fitted, table, nodes, np.arange(len(table.index)))
        shares = np.full(variables.rows, 1 / variables.rows)
        return Cases(_columns(correction, variables), correction.groups.locate(variables), shares)
    for name in table.columns:
        if name not in names:  # a misspelt covariate must not be held at its mean in silence
            raise FormulaError(
                f"covariates= has {name!r}, which is no covariate. {hint(name, names)}"
            )
    if not len(table.index):
        raise DataError("covariates= has no rows")
    by_row = []
    for row in range(len(table.index)):
        repeated = np.full(len(model.table.index), row)
        columns = {
            name: table.column(name).take(repeated).reset_index(drop=True) for name in table.columns
        }
        variables = _complete(
            fitted, model.table.with_columns(columns), nodes, model.rows.positions
        )
        by_row.append(_at_means(model, correction, variables))
    return Cases(
        tuple(
            np.hstack(of_side) for of_side in zip(*(cases.columns for cases in by_row), strict=True)
        ),
        np.concatenate([cases.groups for cases in by_row]),
        np.concatenate([cases.shares for cases in by_row]) / len(by_row),
    )


def _complete(fitted: Variables, table: Table, nodes: list[Node], positions: Ints) -> Variables:
    """Compute the covariates in these rows, none of which may lack one."""
    usable, problems = fitted.usable_rows(table, nodes, "drop")
    if not np.isin(positions, usable).all():
        raise DataError(f"covariates= has {problems[0]}. Fill or remove them.")
    return Variables.of(table, nodes, positions, fitted.states)


def _columns(correction: Correction, variables: Variables) -> tuple[Floats, ...]:
    return tuple(
        variable.rotation @ variable.covariates.locate(variables).T
        for variable in correction.modelled.values()
    )


def _at_means(model: RankedModel, correction: Correction, variables: Variables) -> Cases:
    """Return the mean of each column over the sample's rows, once for each group that occurs.

    The mean of a category's dummies is its mix of levels. The copulas are mixed in the same way.
    """
    weights = model.rows.sampling.weights / model.rows.sampling.weights.sum()
    groups, codes = np.unique(correction.groups.locate(variables), return_inverse=True)
    means = [(columns @ weights)[:, None] for columns in _columns(correction, variables)]
    repeated = tuple(np.repeat(mean, len(groups), axis=1) for mean in means)
    return Cases(repeated, groups, np.bincount(codes, weights).astype(float))
