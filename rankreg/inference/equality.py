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
from rankreg.errors import DataError, warn
from rankreg.inference.normal import Wald
from rankreg.inference.uncertainty import Uncertainty

_EXCESS = 6
"""An uncorrected squared t statistic of a line with n rows has a mean of about 1 + 6 / n."""
_HARMLESS_SHIFT = 0.2
"""A shift by this many standard deviations takes a 5% test to 7.4%."""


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


def check_wald_test(rows: Floats, is_by_choice: bool) -> None:
    """Stop a Wald test of many groups whose errors are too small, or warn if the user chose those.

    `rows` has each group's effective number of rows.
    """
    rows = rows[rows > 0].clip(min=1)
    # Under the null the statistic has a standard deviation of the root of twice its terms.
    if np.sum(_EXCESS / rows) <= _HARMLESS_SHIFT * np.sqrt(2 * len(rows)):
        return
    problem = (
        f"these {len(rows):,} groups are small, and their standard errors are not corrected for "
        "that. A test that all are equal then rejects far too often."
    )
    if not is_by_choice:
        raise DataError(f"{problem} Use larger groups, or the slopes of a fit that is no survey.")
    warn(f"With small_sample=False, {problem}")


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
