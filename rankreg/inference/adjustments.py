"""Small steps from one Uncertainty to another: sums, degrees of freedom and withheld errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import MANY_GROUPS, Mask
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
    variances = [(sign, part.sampling_se**2) for sign, part in parts]
    is_lacking = np.any([np.isnan(part.se) for _, part in parts], axis=0)
    se = np.where(is_lacking, np.nan, np.sqrt(two_way.floored_variances(variances, floor)))
    description = first.description
    if any(sign < 0 for sign, _ in parts):
        description += ", two-way"
    covariances = [CovariancePart(sign, part.sampling_covariance) for sign, part in parts]
    if len(se) < MANY_GROUPS:  # the matrices are small, and then worth keeping
        matrices = [(sign, part.sampling_vcov) for sign, part in parts]
        covariances = [CovariancePart.from_matrix(matrix, sign) for sign, matrix in matrices]
        guards_act = two_way.guards_act(matrices, floor)
    else:
        guards_act = bool(np.any(se**2 > 1.002 * sum(sign * each for sign, each in variances)))
    if guards_act:
        description += ", with negative eigenvalues set to zero, or a one-way variance as a floor"
    return replace(
        first,
        sampling_se=se,
        se=se,
        parts=tuple(covariances),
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
