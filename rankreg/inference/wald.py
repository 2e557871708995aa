"""Wald tests of linear equations in the estimates.

Each row of `contrast` is one equation, and `gap` is contrast @ estimates less its target.
"""

from dataclasses import replace

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError
from rankreg.inference import bootstrap, normal, two_way, vanishing
from rankreg.inference.degrees_of_freedom import JointReference
from rankreg.inference.logit_scale import LogitScale
from rankreg.inference.normal import Wald
from rankreg.inference.uncertainty import Uncertainty


def covariance(errors: Uncertainty, contrast: Floats) -> Floats:
    """Return the covariance of contrast @ estimates, with every adjustment."""
    return _added(errors, contrast) + errors.sampling_covariance(contrast)


def covariances_for_test(errors: Uncertainty, contrast: Floats, equations: int) -> list[Floats]:
    """Return the covariances under each of which a test has to reject. Usually there is one."""
    if equations == 1:  # this keeps the test that the table shows
        return [covariance(errors, contrast)]
    added = _added(errors, contrast)
    parts = [(sign, of(contrast)) for sign, of in errors.parts]
    return [candidate + added for candidate in two_way.for_joint_tests(parts, errors.floor)]


def test(errors: Uncertainty, contrast: Floats, gap: Floats) -> Wald:
    """Test that `gap` is zero."""
    if errors.extremes:
        _require_errors(errors, contrast)
        return _over_extremes(errors, contrast, gap)
    if len(contrast) == 1:  # several equations are judged together, below
        errors = errors.suited_to(contrast)
    if errors.draws is not None and not _added(errors, contrast).any():
        result = _by_draws(errors, contrast, gap)
    else:
        result = _by_covariance(errors, contrast, gap)
    if result.df == 1:
        return result
    reference = errors.degrees_of_freedom.of_joint_test(contrast)
    return result if reference is None else _weaker(result, _judged(result, reference))


def critical_statistic(errors: Uncertainty, contrast: Floats, level: float) -> float:
    """Return the statistic from which `test` rejects these equations, if it uses a covariance."""
    equations = len(contrast)
    critical = normal.critical_wald(level, equations, _df(errors, contrast))
    reference = errors.degrees_of_freedom.of_joint_test(contrast) if equations > 1 else None
    if reference is None:
        return critical
    if reference.df <= equations - 1:
        return np.inf
    return max(critical, normal.critical_wald(level, equations, reference.df) / reference.scale)


def _require_errors(errors: Uncertainty, contrast: Floats) -> None:
    if np.isnan(errors.se[contrast.any(axis=0)]).any():
        raise DataError(
            "this cannot be tested, because it involves an estimate that has no standard "
            "error. tidy() shows which, and the warnings say why."
        )


def _added(errors: Uncertainty, contrast: Floats) -> Floats:
    """Return what vanishing.py adds to the covariance. Estimates without errors are refused."""
    _require_errors(errors, contrast)
    return vanishing.added_covariance(errors, contrast)


def _df(errors: Uncertainty, contrast: Floats) -> float:
    """Return the degrees of freedom of the covariance behind a test.

    A covariance from G clusters has at most G - 1. Taken as known, it rejects 20 true equations in
    half of all samples of 50 clusters.
    """
    if len(contrast) > 1:
        return errors.degrees_of_freedom.joint_df
    places = np.flatnonzero(contrast)
    if len(places) == 1:
        return float(errors.df[places[0]])
    df = float(errors.degrees_of_freedom.of_each(contrast)[0])
    if df == 0:
        raise DataError(
            "this cannot be tested: it rests on a single row or cluster, so the sample shows "
            "nothing of its variance"
        )
    return df


def _by_covariance(errors: Uncertainty, contrast: Floats, gap: Floats) -> Wald:
    """Return the test with the largest p-value, among the covariances that allow one."""
    candidates = covariances_for_test(errors, contrast, len(gap))
    df = _df(errors, contrast)
    tests = []
    refusals = []
    for candidate in candidates:
        try:
            tests.append(normal.wald(candidate, gap, df))
        except DataError as refusal:
            refusals.append(refusal)
    if not tests:
        raise refusals[0]
    return max(tests, key=lambda result: (result.p_value, -result.statistic))


def _by_draws(errors: Uncertainty, contrast: Floats, gap: Floats) -> Wald:
    """Test against the distribution of the statistic in the bootstrap draws."""
    assert errors.draws is not None
    scale = LogitScale.of(errors)
    if scale and np.count_nonzero(contrast) == 1:  # then the test must agree with the interval
        place = np.abs(contrast).argmax()
        target = scale.forward(errors.estimates - gap / contrast.sum())[place]
        if np.isfinite(target):
            transformed = scale.transformed(errors)
            gap = contrast.sum() * (transformed.estimates[[place]] - target)
            return _by_draws(transformed, contrast, gap)
    result = bootstrap.wald(errors.draws, errors.sampling_se, contrast, gap)
    joint_df = errors.degrees_of_freedom.joint_df
    if result.df == 1 or np.isinf(joint_df):
        return result
    # The draws all come from the same clusters, so they too take the covariance as known.
    return _weaker(result, normal.hotelling(result.statistic, result.df, joint_df))


def _judged(result: Wald, reference: JointReference) -> Wald:
    """Return the test with its p-value under the `reference` for small samples."""
    equations = result.df * reference.share_of_equations
    if reference.df <= equations - 1:
        words = f"the sample has too few degrees of freedom to test {result.df} equations"
        return result._replace(p_value=1.0, reference=words)
    judged = normal.hotelling(result.statistic * reference.scale, equations, reference.df)
    words = judged.reference
    if reference.is_approximate:
        words = "approximately, from the degrees of freedom of each estimate"
    return result._replace(p_value=judged.p_value, reference=words)


def _weaker(first: Wald, second: Wald) -> Wald:
    """Return the test with the larger p-value."""
    return max(first, second, key=lambda result: result.p_value)


def _over_extremes(errors: Uncertainty, contrast: Floats, gap: Floats) -> Wald:
    """Test when the data only bound the size of a measurement error.

    On the line from the estimates to those at each extreme size, the point nearest to the
    hypothesis is tested. The largest p-value counts.
    """
    words = "by the range of errors"
    weakest = Wald(np.inf, len(gap), 0.0, words)
    for extreme in errors.extremes:
        step = contrast @ np.nan_to_num(extreme.estimates - errors.estimates)
        vcov = covariance(extreme, contrast)
        # The second term lets a quantity that an extreme fixes, such as the error's sd, count.
        precision = np.linalg.pinv(vcov + 1e-12 * np.outer(step, step), hermitian=True)
        # This is how far along the step the estimates come nearest to the hypothesis.
        share = normal.ratios(-step @ precision @ gap, np.asarray(step @ precision @ step))
        nearest_gap = gap + np.clip(share, 0, 1) * step
        if np.allclose(nearest_gap, 0, atol=1e-9 * np.abs(step).max()):
            return Wald(0.0, len(gap), 1.0, words)
        if len(gap) > 1 or vcov.any():
            nearest_estimates = errors.estimates + np.clip(share, 0, 1) * (
                extreme.estimates - errors.estimates
            )
            weakest = _weaker(
                weakest, test(replace(extreme, estimates=nearest_estimates), contrast, nearest_gap)
            )
    return weakest
