"""Multiply imputed data: one model for each set of plausible values, or for each implicate."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from rankreg.data.levels import Levels
from rankreg.data.table import Table
from rankreg.data.values import is_missing, plain
from rankreg.errors import DataError, count, prefixed
from rankreg.model import fit_model
from rankreg.model.ranked import RankedModel
from rankreg.plan.plan import Plan

MAX_COPIES = 1_000
"""More implicates than this are likely the identifiers of people, named by mistake."""


def fit_copies(plan: Plan, table: Table) -> list[RankedModel]:
    """Fit the plan to each copy of the data. Each copy is ranked by itself."""
    copies = _implicates(plan, table) if plan.options.implicates else _plausible_values(plan, table)
    models: dict[str, RankedModel] = {}
    for name, copy in copies:
        with prefixed(f"in {name}"):
            models[name] = fit_model(plan, copy)
        first_name, first = next(iter(models.items()))
        _check_same_rows(first_name, first, name, models[name])
    return list(models.values())


def _plausible_values(plan: Plan, table: Table) -> Iterator[tuple[str, Table]]:
    by_name = plan.options.plausible_columns(table.columns)
    for columns in zip(*by_name.values(), strict=True):
        values = {name: table.column(column) for name, column in zip(by_name, columns, strict=True)}
        yield f"the copy with {', '.join(columns)}", table.with_columns(values)


def _implicates(plan: Plan, table: Table) -> Iterator[tuple[str, Table]]:
    name = plan.options.implicates
    assert name is not None
    column = plain(table.column(name))
    if missing := int(is_missing(column).sum()):
        raise DataError(
            f"the implicates column {name!r} is missing in {count(missing, 'row')}. Number the "
            "copy of every row."
        )
    levels, codes = Levels.of(column)
    sizes = np.bincount(codes)
    if not 2 <= len(sizes) <= MAX_COPIES:
        raise DataError(
            f"the implicates column {name!r} has {count(len(sizes), 'value')}, and must number "
            f"from 2 to {MAX_COPIES:,} copies of the sample"
        )
    if np.ptp(sizes):
        raise DataError(
            f"the copies have different rows: {name} = {levels.label(sizes.argmax())} has "
            f"{sizes.max():,}, and {name} = {levels.label(sizes.argmin())} has {sizes.min():,}. "
            "Each copy must hold every unit of the sample once."
        )
    for code in range(len(sizes)):
        yield (
            f"the copy {name} = {levels.label(code)}",
            table.restricted(np.flatnonzero(codes == code)),
        )


def _check_same_rows(first_name: str, first: RankedModel, name: str, model: RankedModel) -> None:
    """Rubin's rules pool estimates of one sample, so every copy must use the same rows."""
    is_same = model.rows.nobs == first.rows.nobs
    if is_same and model.plan.options.plausible_values:
        in_first, in_this = (each.rows.positions[each.rows.regressed] for each in (first, model))
        is_same = np.array_equal(in_first, in_this)
    elif is_same and model.rows.nobs < len(model.table.index):
        is_same = _use_same_units(first, model)
    if not is_same:
        raise DataError(
            f"the copies use different rows: {first_name} has {first.rows.nobs:,}, and {name} has "
            f"{model.rows.nobs:,}, not all of them the same. Rubin's rules need one sample. Leave "
            "out the rows that any copy lacks, and do not let subset= depend on an imputed value."
        )


def _use_same_units(first: RankedModel, second: RankedModel) -> bool:
    """Say whether two stacked copies, whose rows may be in any order, use the same units.

    A column that is not imputed holds the same values in both copies. It must then do so in the
    rows that they use, too. A sum of hashes compares values whatever their order.
    """
    for name in first.table.loaded:
        checksums = []
        for model in (first, second):
            hashes = pd.util.hash_array(model.table.column(name).astype(str).to_numpy(dtype=object))
            checksums.append(
                (hashes.sum(), hashes[model.rows.positions[model.rows.regressed]].sum())
            )
        (whole, used), (other_whole, other_used) = checksums
        if whole == other_whole and used != other_used:
            return False
    return True
