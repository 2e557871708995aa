"""Degrees of freedom for a result that was saved, and so has lost its regressors.

The rule for small samples needs the regressors for each new contrast. So a file keeps its answers
for each estimate, for the difference of any two, and for the joint tests that have a name. Other
contrasts are approximated from the estimates that they involve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import warn
from rankreg.inference import normal
from rankreg.inference.degrees_of_freedom import JointReference, Simultaneous
from rankreg.inference.stored_numbers import Record, array, listed, with_infinity
from rankreg.inference.uncertainty import Uncertainty

_MOST_FOR_PAIRS = 20
"""Up to this many estimates, a file keeps the degrees of freedom of each difference."""
_FOR_A_VARIANCE = 3.0
"""The fewest whole degrees of freedom at which t has a variance."""
_FOR_A_KURTOSIS = 5.0
"""The fewest whole degrees of freedom at which t has a fourth moment."""

_Key = tuple[int, tuple[int, ...], str]
"""The number of a test's equations, the places of the estimates that they involve, and a checksum
of the space that they span."""


def _key(contrast: Floats) -> _Key:
    """Identify a joint test, however its equations are ordered, scaled or added to each other."""
    places = np.flatnonzero(contrast.any(axis=0))
    basis, _ = np.linalg.qr(contrast[:, places].T)
    # The length of an arbitrary vector's projection depends only on the space.
    length = np.linalg.norm(np.cos(np.sqrt(places + 2.0) * 100) @ basis)
    return len(contrast), tuple(places.tolist()), f"{length:.6g}"


def df_record(errors: Uncertainty, tests: Sequence[Floats]) -> Record:
    """Return the degrees of freedom that a file keeps. `tests` has the named tests' contrasts."""
    source = errors.degrees_of_freedom
    count = len(errors.estimates)
    simultaneous = source.simultaneous()
    # A file holds `joint_df` as the number of clusters, which is one more.
    record = {"df": listed(simultaneous.common_df), "clusters": listed(source.joint_df + 1)}
    has_error = ~np.isnan(errors.se)
    joint = {}
    for contrast in tests:
        if len(contrast) > 1 and not contrast[:, ~has_error].any():
            joint[_key(contrast)] = source.of_joint_test(contrast)
    if np.isinf(simultaneous.df).all() and not any(joint.values()):
        return record
    pairs = []
    is_corrected = np.any(np.isfinite(errors.df) & (errors.df == simultaneous.df))
    if is_corrected and count <= _MOST_FOR_PAIRS:
        pairs = list(combinations(np.flatnonzero(has_error).tolist(), 2))
    differences = np.zeros((len(pairs), count))
    for row, pair in zip(differences, pairs, strict=True):
        row[list(pair)] = 1, -1
    record["small_sample"] = {
        "df": listed(errors.df),
        "simultaneous_df": listed(np.broadcast_to(simultaneous.df, count)),
        "expected_share": listed(np.broadcast_to(simultaneous.expected_share, count)),
        "pairs": [list(pair) for pair in pairs],
        "pair_df": listed(source.of_each(differences)) if pairs else [],
        "tests": [
            {
                "equations": equations,
                "estimates": list(places),
                "checksum": checksum,
                "reference": None if reference is None else listed(reference[:3]),
            }
            for (equations, places, checksum), reference in joint.items()
        ],
    }
    return record


@dataclass(frozen=True)
class StoredDegreesOfFreedom:
    """The degrees of freedom as read from a file. DegreesOfFreedom describes the methods."""

    df: Floats
    """The degrees of freedom of each estimate's interval."""
    joint_df: float
    together: Simultaneous
    """What simultaneous intervals need."""
    separate_df: Floats
    """For joint tests, the noise in each estimate's variance that `joint_df` does not cover, as
    degrees of freedom: 1 / separate_df = 1 / together.df - 1 / joint_df."""
    variances: Floats
    """The squared standard errors, with zero for an estimate that has none."""
    pairs: Mapping[tuple[int, ...], float]
    """The degrees of freedom of the difference of two estimates, by their two places."""
    tests: Mapping[_Key, JointReference | None]
    """The null distribution of each named joint test, or None where `joint_df` is enough."""

    @classmethod
    def of(cls, record: Record, errors: Uncertainty) -> "StoredDegreesOfFreedom":
        count = len(errors.estimates)
        common_df = float(record.get("df") or np.inf)
        joint_df = min(common_df, float(record["clusters"] or np.inf) - 1)
        variances = np.nan_to_num(errors.se) ** 2
        if "small_sample" not in record:
            # Release 0.2.0 stored degrees of freedom for joint statements about many groups.
            group_df = with_infinity(record.get("group_df"), count)
            together = Simultaneous(common_df, np.maximum(group_df, _FOR_A_VARIANCE))
            return cls(np.full(count, common_df), joint_df, together, group_df, variances, {}, {})
        rule = record["small_sample"]
        simultaneous_df = with_infinity(rule["simultaneous_df"], count)
        together = Simultaneous(common_df, simultaneous_df, array(rule["expected_share"], count))
        with np.errstate(divide="ignore"):
            separate_df = 1 / np.maximum(1 / simultaneous_df - 1 / joint_df, 0)
        pair_df = with_infinity(rule["pair_df"], len(rule["pairs"]))
        pairs = dict(zip(map(tuple, rule["pairs"]), pair_df.tolist(), strict=True))
        tests: dict[_Key, JointReference | None] = {}
        for test in rule["tests"]:
            key = int(test["equations"]), tuple(test["estimates"]), test["checksum"]
            tests[key] = test["reference"] and JointReference(
                *with_infinity(test["reference"], 3).tolist()
            )
        df = with_infinity(rule["df"], count)
        return cls(df, joint_df, together, separate_df, variances, pairs, tests)

    def of_estimates(self, count: int) -> Floats:
        return self.df

    def of_each(self, contrast: Floats) -> Floats:
        """Unless the file has the answer, assume that the same units carry all the estimates."""
        if np.all(self.df == self.together.common_df):  # no estimate was corrected
            return np.full(len(contrast), self.together.common_df)
        each = np.minimum(self.df, self.together.df).clip(min=1e-3)
        df = _inverse(self._shares(contrast) @ _inverse(each))
        is_approximate = False
        for number, row in enumerate(contrast):
            places = tuple(np.flatnonzero(row).tolist())
            if len(places) == 1:
                df[number] = self.df[places[0]]
            elif row.sum() == 0 and places in self.pairs:
                df[number] = self.pairs[places]
            else:
                is_approximate = True
        if is_approximate:
            warn(
                "This result was saved without its regressors, so the degrees of freedom of this "
                "combination are approximated from those of its estimates. Its interval and its "
                "p-value can be far off if those estimates are strongly correlated. Fit the model "
                "again to get the exact ones."
            )
        return df

    def lacks_correction(self, contrast: Floats) -> bool:
        return False

    def _shares(self, contrast: Floats) -> Floats:
        """Return each estimate's share in each contrast's variance, were they independent."""
        variances = contrast**2 * self.variances
        return normal.ratios(variances, variances.sum(axis=1, keepdims=True))

    def of_joint_test(self, contrast: Floats) -> JointReference | None:
        """Unless the file has the answer, match the mean and variance of a sum of squared t's."""
        if self.tests and (key := _key(contrast)) in self.tests:
            return self.tests[key]
        used = contrast.any(axis=0)
        df = self.separate_df[used]
        if np.isinf(df).all():
            return None
        # A squared t has the mean df / (df - 2), and the variance 2 mean^2 (df - 1) / (df - 4).
        means = 1 / (1 - 2 / np.maximum(df, _FOR_A_VARIANCE))
        inverse = 1 / np.maximum(df, _FOR_A_KURTOSIS)
        half_variances = means**2 * (1 - inverse) / (1 - 4 * inverse)
        spread = half_variances.mean() / means.mean()
        share = np.broadcast_to(self.together.expected_share, len(self.df))[used].mean()
        return JointReference(self.joint_df, share / spread, means.mean() / spread, True)

    def simultaneous(self) -> Simultaneous:
        return self.together

    def composed(self, gradients: Floats) -> "StoredDegreesOfFreedom":
        shares = self._shares(gradients)
        df = self.of_each(gradients)
        # These are Welch and Satterthwaite's degrees of freedom of a sum of variances.
        separate_df = _inverse(shares**2 @ _inverse(self.separate_df.clip(min=1e-3)))
        expected = np.broadcast_to(self.together.expected_share, len(self.df))
        together = Simultaneous(self.together.common_df, separate_df, 1 + shares @ (expected - 1))
        if np.isinf(together.common_df):
            together = together._replace(df=np.minimum(separate_df, df))
        variances = gradients**2 @ self.variances
        return replace(
            self,
            df=df,
            together=together,
            separate_df=separate_df,
            variances=variances,
            pairs={},
            tests={},
        )


def _inverse(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 1 / values
