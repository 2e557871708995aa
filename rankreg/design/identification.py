"""Whether a fit with fixed effects determines the prediction for new rows."""

from collections.abc import Sequence

import numpy as np

from rankreg._utils.arrays import Ints, Matrix, generator
from rankreg.design.absorption import Absorption, summed_effects
from rankreg.design.layout import Layout
from rankreg.errors import DataError


def check_identified(
    layout: Layout,
    absorption: Absorption,
    fitted_matrix: Matrix,
    new_matrix: Matrix,
    new_levels: Sequence[Ints],
) -> None:
    """Stop where a prediction would depend on how the fixed effects happen to be normalised.

    Both matrices still have the collinear columns. `new_levels` holds each new row's level in each
    factor of fixed effects.
    """
    # Take random effects, and estimate them again from their sums in the fitted rows. The sum for a
    # new row comes back unchanged if the sample determines it, and almost surely differs otherwise.
    rng = generator(0, "effects")
    random_effects = [rng.random((len(levels), 1)) for levels in layout.absorbed]
    recovered = absorption.effects(summed_effects(random_effects, absorption.factors))
    errors = summed_effects(random_effects, new_levels) - summed_effects(recovered, new_levels)
    if np.abs(errors).max() > 1e-6:
        raise DataError(
            "the new rows combine levels of the fixed effects that no fitted rows link, so the "
            "sum of their effects is unknown. Remove those rows."
        )
    # A dropped column must relate to the kept ones and the effects as it did in the fitted rows.
    selection = layout.columns.selection
    gaps = selection.gaps(fitted_matrix)
    unexplained = selection.gaps(new_matrix) - summed_effects(absorption.effects(gaps), new_levels)
    tolerance = 1e-4 * (selection.scale + gaps.std(axis=0)) + 1e-9 * np.abs(gaps).max(axis=0)
    layout.columns.refuse(np.abs(unexplained) > tolerance)
