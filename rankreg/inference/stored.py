"""An Uncertainty as plain data, and back again. docs/reference/batch.md describes the keys."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError
from rankreg.inference import adjustments, bootstrap, partial_identification, vanishing
from rankreg.inference.degrees_of_freedom import LargeSample
from rankreg.inference.intervals import interval, p_values
from rankreg.inference.stored_df import StoredDegreesOfFreedom, df_record
from rankreg.inference.stored_numbers import Record, array, listed, square, triangle, with_infinity
from rankreg.inference.uncertainty import (
    UNLIMITED,
    CovariancePart,
    Limits,
    StoredTable,
    SummedRanking,
    Uncertainty,
)


def numbers_needed(errors: Uncertainty) -> int:
    """Return about how many numbers the largest list of a record would have."""
    if errors.extremes:
        return numbers_needed(errors.extremes[0])
    if errors.draws is not None and errors.ranking is None:
        return errors.draws.size
    return len(errors.estimates) ** 2 // 2


def record_of(errors: Uncertainty, tests: Sequence[Floats] = ()) -> Record:
    """Return the uncertainty with its covariance or draws, in a form that JSON can hold.

    `tests` holds the contrasts of joint tests whose degrees of freedom are worth keeping.
    """
    count = len(errors.estimates)
    record: Record = {
        "method": errors.method,
        "description": errors.description,
        "seed": errors.seed,
        "withheld": np.flatnonzero(np.isnan(errors.se)).tolist(),
        "smallest_std_error": listed(np.broadcast_to(errors.smallest_se, count)),
        **df_record(errors, tests),
        **_limits_record(errors),
    }
    if errors.extremes:
        record["extremes"] = [
            {"values": listed(extreme.estimates), **record_of(extreme)}
            for extreme in errors.extremes
        ]
    elif errors.draws is not None:
        record["deviations"] = listed(errors.draws)
    else:
        record["std_error"] = listed(errors.sampling_se)
        record["covariance"] = triangle(errors.sampling_vcov)
    if len(errors.parts) > 1:
        record["floor"] = errors.floor
        record["parts"] = [
            {"sign": sign, "covariance": triangle(of(np.eye(count)))} for sign, of in errors.parts
        ]
    if errors.ranking:
        total, of_h1 = errors.ranking.with_and_without_ranking(np.eye(count))
        is_stored = "covariance" in record and np.array_equal(total, errors.sampling_vcov)
        record["ranking"] = {
            "rows": errors.ranking.sample_size,
            "unclustered": None if is_stored else triangle(total),
            "h1": triangle(of_h1),
            "bias": listed(errors.ranking.bias(np.eye(count))),
        }
    return record


def table_record(errors: Uncertainty, reason: str) -> Record:
    """Keep only the columns of tidy(). `reason` tells the user why the covariance is left out."""
    lower, upper = interval(errors, 0.95)
    return {
        "method": errors.method,
        "df": listed(errors.df),
        "omitted": reason,
        "std_error": listed(errors.se),
        "p_value": listed(p_values(errors)),
        "lower": listed(lower),
        "upper": listed(upper),
        **_limits_record(errors),
    }


def _limits_record(errors: Uncertainty) -> Record:
    lower, upper, use_logit = errors.limits
    if np.isinf(lower).all() and np.isinf(upper).all():
        return {}
    count = len(errors.estimates)
    ends = [listed(np.broadcast_to(end, count)) for end in (lower, upper)]
    return {"limits": {"lower": ends[0], "upper": ends[1], "logit": use_logit}}


def _limits(record: Record, count: int) -> Limits:
    if "limits" not in record:
        return UNLIMITED
    limits = record["limits"]
    lower = np.nan_to_num(array(limits["lower"], count), nan=-np.inf)
    return Limits(lower, with_infinity(limits["upper"], count), bool(limits["logit"]))


def uncertainty_of(record: Record, values: Floats) -> Uncertainty:
    """Read what `record_of` or `table_record` wrote, in this release or an earlier one."""
    if "omitted" in record:
        return _from_table(record, values)
    count = len(values)
    is_withheld = np.isin(np.arange(count), record["withheld"])
    if "extremes" in record:
        low, high = (uncertainty_of(end, array(end["values"], count)) for end in record["extremes"])
        return adjustments.withheld(
            partial_identification.spanning(values, [low, high]), is_withheld
        )
    errors = _from_method(record, values)
    errors = adjustments.with_degrees_of_freedom(errors, StoredDegreesOfFreedom.of(record, errors))
    smallest_se = array(record["smallest_std_error"], count)
    errors = vanishing.widened(errors, _ranking(record, count), smallest_se)
    return replace(adjustments.withheld(errors, is_withheld), limits=_limits(record, count))


def _from_method(record: Record, values: Floats) -> Uncertainty:
    """Read the draws or the covariance, as they were before any adjustment."""
    count = len(values)
    seed = int(record["seed"])
    if seed < 0:
        raise ValueError("the seed is negative")
    fields = {"method": str(record["method"]), "description": str(record["description"])}
    if "deviations" in record:
        draws = array(record["deviations"], max(2, len(record["deviations"])), count)
        return bootstrap.from_draws(values, draws, seed=seed, **fields)
    covariance = CovariancePart.from_matrix(square(record["covariance"], count))
    se = array(record["std_error"], count)
    errors = Uncertainty.of(values, se, covariance, seed=seed, **fields)
    if "parts" not in record:
        return errors
    parts = [
        CovariancePart.from_matrix(square(part["covariance"], count), int(part["sign"]))
        for part in record["parts"]
    ]
    return replace(errors, parts=tuple(parts), floor=float(record["floor"]))


def _ranking(record: Record, count: int) -> SummedRanking | None:
    """Read what vanishing.py needs, or return None if the file does not have it."""
    if not (ranking := record.get("ranking")):
        return None
    # The unclustered covariance is null in a file where it equals the sampling covariance.
    total = square(ranking["unclustered"] or record["covariance"], count)
    of_h1 = square(ranking["h1"], count)
    return SummedRanking(int(ranking["rows"]), total, of_h1, array(ranking["bias"], count))


def _from_table(record: Record, values: Floats) -> Uncertainty:
    """Make the most of a file that has the columns of tidy(), and no covariance."""
    count = len(values)
    columns: dict[str, Any] = {
        name: array(record[name], count) for name in ("std_error", "p_value", "lower", "upper")
    }
    refusal = f"this needs the covariance or the draws, which the file lacks: {record['omitted']}"
    se = columns["std_error"]
    errors = Uncertainty.of(
        values,
        se,
        CovariancePart(1, partial(_of_one_estimate, se, refusal)),
        method=str(record["method"]),
        description="as stored, without a covariance",
        seed=0,
        limits=_limits(record, count),
        omitted=str(record["omitted"]),
    )
    df = with_infinity(record["df"], count)
    errors = adjustments.with_degrees_of_freedom(errors, _OfSingleEstimates(np.inf, np.inf, df))
    # An error is enough for other levels and tests only if t or the normal gave the intervals.
    reach = np.array([columns["lower"], columns["upper"]]) - values
    by_formula = interval(errors, 0.95) - values
    has_tests = not np.isnan(columns["p_value"]).all()
    if has_tests and np.allclose(by_formula, reach, rtol=1e-6, atol=0, equal_nan=True):
        return errors
    table = StoredTable(columns["p_value"], columns["lower"], columns["upper"], refusal)
    return replace(errors, table=table, parts=(CovariancePart(1, partial(_refuse, refusal)),))


def with_intervals_alone(
    values: Floats, se: Floats, interval: Callable[[float], Floats], refusal: str, **fields: Any
) -> Uncertainty:
    """Return an uncertainty whose `interval` is a function of the level, and that has no tests."""
    lower, upper = interval(0.95)
    return Uncertainty.of(
        values,
        se,
        CovariancePart(1, partial(_refuse, refusal)),
        table=StoredTable(np.full(len(values), np.nan), lower, upper, refusal, interval),
        omitted=refusal,
        seed=0,
        **fields,
    )


@dataclass(frozen=True)
class _OfSingleEstimates(LargeSample):
    """The degrees of freedom of a file without a covariance.

    Such a file allows only functions of one estimate, which take that estimate's entry in `each`.
    """

    each: Floats

    def of_estimates(self, count: int) -> Floats:
        return self.each

    def of_each(self, contrast: Floats) -> Floats:
        return np.asarray(self.each[np.abs(contrast).argmax(axis=1)])

    def composed(self, gradients: Floats) -> "_OfSingleEstimates":
        return replace(self, each=self.of_each(gradients))


def _of_one_estimate(se: Floats, refusal: str, contrast: Floats) -> Floats:
    """Return the covariance of contrasts that involve one estimate only, and refuse others."""
    if np.count_nonzero(contrast.any(axis=0)) > 1:
        raise DataError(refusal)
    return np.asarray(contrast * np.nan_to_num(se) ** 2 @ contrast.T)


def _refuse(refusal: str, contrast: Floats) -> Floats:
    raise DataError(refusal)
