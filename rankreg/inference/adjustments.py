"""Small steps from one Uncertainty to another: sums, degrees of freedom and withheld errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Mask
from rankreg.inference import two_way
from rankreg.inference.degrees_of_freedom import DegreesOfFreedom
from rankreg.inference.uncertainty import CovariancePart, Uncertainty


def summed(parts: Sequence[tuple[int, Uncertainty]]) -> Uncertainty:
    """Add up one-way uncertainties, each with its sign. The first gives the method its name."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    is_drawn = any(part.draws is not None for _, part in parts)
    floor = two_way.BOOTSTRAP_FLOOR if is_drawn else two_way.ANALYTIC_FLOOR
    matrices = [(sign, part.sampling_vcov) for sign, part in parts]
    is_lacking = np.any([np.isnan(part.se) for _, part in parts], axis=0)
    se = np.where(is_lacking, np.nan, np.sqrt(np.diag(two_way.signed_sum(matrices, floor))))
    description = first.description
    if any(sign < 0 for sign, _ in parts):
        description += ", two-way"
    if two_way.guards_act(matrices, floor):
        description += ", with negative eigenvalues set to zero, or a one-way variance as a floor"
    return replace(
        first,
        sampling_se=se,
        se=se,
        parts=tuple(CovariancePart.from_matrix(matrix, sign) for sign, matrix in matrices),
        floor=floor,
        draws=None,
        description=description,
    )


def with_degrees_of_freedom(errors: Uncertainty, source: DegreesOfFreedom) -> Uncertainty:
    """Give each estimate its degrees of freedom. One that has none has no standard error."""
    df = source.of_estimates(len(errors.estimates))
    return withheld(replace(errors, df=df, degrees_of_freedom=source), df == 0)


def withheld(errors: Uncertainty, marked: Mask) -> Uncertainty:
    """Report no standard error for the marked estimates."""
    return replace(errors, se=np.where(marked, np.nan, errors.se))
