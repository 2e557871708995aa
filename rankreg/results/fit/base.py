"""What every part of a Fit stands on: the model, and the draws that its measures share."""

from dataclasses import dataclass, replace

from rankreg.errors import FormulaError, warn
from rankreg.inference.resampler import Resampler
from rankreg.model.base import Measure, Model, undefined_estimates
from rankreg.model.latent import LatentModel
from rankreg.model.ranked import RankedModel
from rankreg.plan.plan import Plan
from rankreg.results.estimates import Estimates
from rankreg.results.uncertainty import uncertainty


@dataclass(frozen=True, eq=False, repr=False)
class FitBase(Estimates):
    _model: Model
    _draws: Resampler

    def _estimates(self, measure: Measure, draws: Resampler | None = None) -> Estimates:
        draws = draws or self._draws
        for message in measure.warnings:
            warn(message)
        value = measure.statistic(draws.first)
        for message in undefined_estimates(measure, value.values, self.plan.options.missing):
            warn(message)
            measure = replace(measure, warnings=(*measure.warnings, message))
        errors = uncertainty(self.plan.inference, draws, measure, value)
        return Estimates(measure, value.values, errors, self._plan, self._nobs)

    @property
    def nobs(self) -> int:
        """The number of rows in the regression."""
        return self._nobs

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._plan.formula

    @property
    def plan(self) -> Plan:
        """What the fit did, as `explain` describes it."""
        return self._plan

    def _ranked(self, method: str) -> RankedModel:
        if not isinstance(self._model, RankedModel):
            raise FormulaError(
                f"{method} does not apply to me(): it needs the rank of each row, and the true "
                "values are never observed"
            )
        return self._model

    def _latent(self, method: str) -> LatentModel:
        if not isinstance(self._model, LatentModel):
            raise FormulaError(
                f"{method} needs a model of the two distributions, which only me() formulas have"
            )
        return self._model
