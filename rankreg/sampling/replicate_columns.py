"""Reads a survey's replicate weights from the table, and checks them."""

import numpy as np

from rankreg._utils.arrays import Floats, Ints
from rankreg._utils.memory import require_memory
from rankreg.data.table import Table
from rankreg.data.values import numbers, plain
from rankreg.errors import DataError, count
from rankreg.plan.options import Options
from rankreg.sampling.replicates import ReplicateWeights

_LARGEST_RATIO = 4
"""Replicate weights add up to about the main ones. Beyond this factor, they are something else."""


def read_replicates(
    table: Table, options: Options, positions: Ints, main_weights: Floats, weightless: Ints
) -> ReplicateWeights | None:
    """Read the replicate weights of the rows at `positions`, if the options name any.

    `main_weights` has the weight of every row of the table. `weightless` lists the rows that were
    left out only because that weight is zero.
    """
    if options.replicates is None:
        return None
    names = options.replicate_columns(table.columns)
    what = f"{len(names):,} replicate weights of {len(positions):,} rows"
    require_memory(len(names) * len(positions), what, "Use fewer rows.")
    main = main_weights[positions]
    factors = np.empty((len(names), len(positions)))
    for of_replicate, name in zip(factors, names, strict=True):
        weights = numbers(plain(table.column(name)), f"the replicate weight {name!r}")
        _check_complete(name, weights[positions], table, positions)
        if np.nan_to_num(weights[weightless]).any():
            raise DataError(
                f"the replicate weight {name!r} is not zero in some rows whose main weight is. "
                "Check that both belong to the same survey, or leave those rows out with subset=."
            )
        of_replicate[:] = weights[positions] / main
    _check_scale(factors, main, options)
    df = options.replicates.df or len(names) - 1
    return ReplicateWeights(factors, options.replicates._scale_for(len(names)), df)


def _check_complete(name: str, weights: Floats, table: Table, positions: Ints) -> None:
    holes = np.flatnonzero(~np.isfinite(weights))
    if len(holes):
        raise DataError(
            f"the replicate weight {name!r} is missing or infinite in {count(len(holes), 'row')}, "
            f"first at index {table.index[positions[holes[0]]]}. If a blank means that the "
            "replicate leaves the row out, fill it with 0."
        )


def _check_scale(factors: Floats, main: Floats, options: Options) -> None:
    """Refuse columns that hold factors on the main weight, which some surveys ship instead.

    A replicate is the main weight times a factor of about one. So, taken over all replicates, each
    row's mean must follow its main weight, in level and from row to row.
    """
    means = factors.mean(axis=0)
    is_at_level = 1 / _LARGEST_RATIO < np.average(means, weights=main) < _LARGEST_RATIO
    # Factors are near one themselves, whereas weights are near one only over the main weight.
    as_weights = np.median(np.abs(means - 1))
    as_factors = np.median(np.abs(means * main - 1))
    if not is_at_level or as_factors < as_weights / _LARGEST_RATIO:
        raise DataError(
            f"the replicate weights do not follow the main weight {options.weights!r}. They must "
            "be complete weights on its scale. If they are factors, multiply each by that weight."
        )
