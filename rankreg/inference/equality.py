"""The test that very many groups have the same true value.

A Wald test needs the inverse of a matrix of groups by groups. It also divides each group's gap by
that group's own noisy variance, and the small errors of that add up over thousands of groups. This
test compares two sums instead: of the squared gaps from the mean, and of the variances. Their ratio
is near one if the groups do not differ. With known variances it is Cochran's (1954) test.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from rankreg._utils.arrays import Floats, Ints
from rankreg.errors import DataError
from rankreg.inference.normal import Wald
from rankreg.inference.uncertainty import Uncertainty


def test(errors: Uncertainty, families: Sequence[Ints], weights: Floats) -> Wald:
    """Test that the estimates within each family are equal.

    A family has the place of one estimate for each group, and `weights` says how much each group
    counts. Of several families the strongest result is reported, with Bonferroni's correction.
    """
    if errors.degrees_of_freedom.joint_df < len(weights):
        raise DataError(f"a test of {len(weights):,} groups needs more clusters than groups")
    results = [_of_family(errors.estimates[each], errors.se[each], weights) for each in families]
    strongest = min(results, key=lambda result: (result.p_value, -result.statistic))
    if len(results) == 1:
        return strongest
    return strongest._replace(
        p_value=min(1.0, len(results) * strongest.p_value),
        reference=f"{strongest.reference}; the strongest of {len(results)} tests, by Bonferroni",
    )


def _of_family(values: Floats, se: Floats, weights: Floats) -> Wald:
    has_error = ~np.isnan(se)
    shares = weights[has_error] / weights[has_error].sum()
    values = values[has_error]
    squared_gaps = shares @ (values - shares @ values) ** 2
    # A group's gap is from a mean that it has pulled toward itself, hence the second factor.
    expected = shares * (1 - shares) * se[has_error] ** 2
    # Satterthwaite's degrees of freedom. The square of an estimated variance is too large on
    # average, by just enough to allow for the noise in the sum of the variances.
    df = min(expected.sum() ** 2 / (expected @ expected), len(values) - 1)
    statistic = df * squared_gaps / expected.sum()
    words = f"chi-squared, from the spread of {len(values):,} groups"
    return Wald(float(statistic), round(df), float(special.chdtrc(df, statistic)), words)
