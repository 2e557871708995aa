"""An uncertainty as plain data, and back again. docs/batch.md describes the keys."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rankreg._utils.arrays import Floats
from rankreg.errors import DataError
from rankreg.inference import Uncertainty, Wald, normal
from rankreg.inference.bootstrap import Draws
from rankreg.inference.covariance import Analytic, FromCovariance
from rankreg.inference.spanning import Spanned
from rankreg.inference.summed import Summed
from rankreg.inference.vanishing import Cancellation, Widened

Record = dict[str, Any]


def listed(values: Any) -> Any:
    """JSON has no NaN, so that becomes null."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def array(values: Any, *shape: int) -> Floats:
    result = np.array(values, dtype=float)
    if result.shape != shape:
        raise ValueError(f"a list has the shape {result.shape}, in place of {shape}")
    return result


def _triangle(matrix: Floats) -> list[Any]:
    return [listed(row[: place + 1]) for place, row in enumerate(matrix)]


def _square(rows: list[Any], count: int) -> Floats:
    result = np.zeros((count, count))
    for place, row in zip(range(count), rows, strict=True):
        result[place, : place + 1] = result[: place + 1, place] = array(row, place + 1)
    return result


def numbers_needed(errors: Widened) -> int:
    """Return about how many numbers the largest list of a record would have."""
    count, inner = len(errors.withheld), errors.inner
    if isinstance(inner, Spanned):
        return numbers_needed(inner.extremes[0][1])
    if isinstance(inner, Draws) and errors.influence is None:
        return inner.deviations.size
    return count**2 // 2


def record_of(errors: Widened) -> Record:
    inner, count = errors.inner, len(errors.withheld)
    record: Record = {"method": errors.method, "description": inner.describe(), "seed": errors.seed}
    record["withheld"] = np.flatnonzero(errors.withheld).tolist()
    record["smallest_std_error"] = listed(np.broadcast_to(errors.smallest, count))
    if isinstance(inner, Spanned):
        record["extremes"] = [
            {"values": listed(at), **record_of(own)} for at, own in inner.extremes
        ]
    elif isinstance(inner, Draws):
        record["deviations"] = listed(inner.deviations)
    else:
        record |= _covariance_record(inner)
    if isinstance(inner, Summed):
        record["parts"] = [{"sign": sign, **_covariance_record(own)} for sign, own in inner.parts]
        record["floor"] = inner.floor
    record["clusters"] = listed(errors.clusters)
    if np.isfinite(errors.own_df).any():
        record["group_df"] = listed(errors.own_df)
    if influence := errors.influence:
        total, direct = influence.with_and_without_ranking(np.eye(count))
        is_same = isinstance(inner, Analytic) and np.array_equal(total, inner.vcov())
        record["ranking"] = {
            "rows": influence.sample_size,
            "unclustered": None if is_same else _triangle(total),
            "h1": _triangle(direct),
            "bias": listed(influence.bias(np.eye(count))),
        }
    return record


def _covariance_record(errors: Uncertainty) -> Record:
    return {
        "description": errors.describe(),
        "std_error": listed(errors.se()),
        "covariance": _triangle(errors.vcov()),
        "df": listed(errors.df),
    }


def _covariance_of(record: Record, count: int, seed: int) -> "_StoredCovariance":
    se, vcov = array(record["std_error"], count), _square(record["covariance"], count)
    df = float(record["df"] or np.inf)
    return _StoredCovariance(count, df, seed, se, vcov, str(record["description"]))


def uncertainty_of(record: Record, values: Floats) -> Widened:
    count, seed, description = len(values), int(record["seed"]), str(record["description"])
    if seed < 0:
        raise ValueError("the seed is negative")
    inner: Uncertainty
    if "extremes" in record:
        ends = [(array(own["values"], count), own) for own in record["extremes"]]
        low, high = ((at, uncertainty_of(own, at)) for at, own in ends)
        inner = Spanned(values, (low, high))
    elif "deviations" in record:
        inner = _StoredDraws(
            values,
            array(record["deviations"], max(2, len(record["deviations"])), count),
            description,
        )
    elif "parts" in record:
        parts = tuple(
            (int(own["sign"]), _covariance_of(own, count, seed)) for own in record["parts"]
        )
        inner = Summed(count, float(record["df"]), seed, parts, float(record["floor"]))
    else:
        inner = _covariance_of(record, count, seed)
    influence = None
    if own := record.get("ranking"):
        total, direct = (
            _square(rows, count) for rows in (own["unclustered"] or record["covariance"], own["h1"])
        )
        influence = _StoredInfluence(int(own["rows"]), total, direct, array(own["bias"], count))
    withheld = np.isin(np.arange(count), record["withheld"])
    return Widened(
        inner,
        influence,
        array(record["smallest_std_error"], count),
        withheld,
        seed,
        str(record["method"]),
        float(record["clusters"] or np.inf),
        array([df or np.inf for df in record.get("group_df", [None] * count)], count),
    )


@dataclass(frozen=True)
class _StoredDraws(Draws):
    stored: Floats
    description: str

    @property
    def deviations(self) -> Floats:
        return self.stored

    def describe(self) -> str:
        return self.description


@dataclass(frozen=True)
class _StoredCovariance(FromCovariance):
    errors: Floats
    matrix: Floats
    description: str

    def se(self) -> Floats:
        return self.errors

    def covariance(self, contrast: Floats) -> Floats:
        return np.asarray(contrast @ np.nan_to_num(self.matrix) @ contrast.T)

    def _method(self) -> str:
        return self.description.split(";")[0]


@dataclass(frozen=True)
class _StoredInfluence:
    sample_size: int
    total: Floats
    direct: Floats
    biases: Floats

    @property
    def variances(self) -> Floats:
        return np.array([np.diag(own) for own in (self.total, self.total, self.direct)])

    def with_and_without_ranking(self, contrast: Floats) -> tuple[Floats, Floats]:
        total, direct = (
            contrast @ np.nan_to_num(own) @ contrast.T for own in (self.total, self.direct)
        )
        return total, direct

    def bias(self, contrast: Floats) -> Floats:
        return np.asarray(contrast @ np.nan_to_num(self.biases))

    def composed(self, values: Floats, gradients: Floats) -> Cancellation:
        return _StoredInfluence(
            self.sample_size, *self.with_and_without_ranking(gradients), self.bias(gradients)
        )


@dataclass(frozen=True)
class TableOnly:
    """What is left where a file has the columns of tidy(), and no covariance."""

    errors: Floats
    p: Floats
    reach: Floats
    """How many errors the 95% intervals reach below the estimates, and above them."""
    df: float
    reason: str

    def _lacking(self) -> DataError:
        return DataError(
            f"this needs the covariance or the draws, which the file lacks: {self.reason}"
        )

    def _require_usual(self) -> None:
        """An error is enough only if the intervals came from the normal or t distribution."""
        usual = self.reach[:, self.errors > 0]
        if not np.allclose(usual, normal.two_sided(0.95, self.df), rtol=1e-6):
            raise self._lacking()

    def se(self) -> Floats:
        return self.errors

    def vcov(self) -> Floats:
        return self.covariance(np.eye(len(self.errors)))

    def covariance(self, contrast: Floats) -> Floats:
        if np.count_nonzero(contrast.any(axis=0)) > 1:
            raise self._lacking()
        self._require_usual()
        return np.asarray(contrast * np.nan_to_num(self.errors) ** 2 @ contrast.T)

    def p_values(self, statistics: Floats) -> Floats:
        return self.p

    def critical_values(self, level: float, simultaneous: bool) -> Floats:
        if simultaneous:
            raise self._lacking()
        if level == 0.95:
            return self.reach
        self._require_usual()
        return np.full(len(self.errors), normal.two_sided(level, self.df))

    def wald(self, contrast: Floats, gap: Floats) -> Wald:
        return normal.wald(self.covariance(contrast), gap, self.df)

    def describe(self) -> str:
        return "as stored, without a covariance"
