"""The coefficients of a fit by blocks, and the way from each measure's definition to its sums."""

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

from rankreg.blocks.covariance import Covariance
from rankreg.blocks.measures import binned_means, expected_rank, transitions
from rankreg.blocks.measures.summed import CoefficientEquations, Summed
from rankreg.blocks.model import BlockModel
from rankreg.formula.tree import Marker
from rankreg.measures import origins, pairs
from rankreg.measures.coefficients import coefficients
from rankreg.measures.definition import Definition, Measure, without_data
from rankreg.measures.predictions import predictions
from rankreg.measures.slopes import Slopes
from rankreg.plan.engine import needs_memory

NAMES = ("slopes", "expected_rank", "binned_means", "transition_matrix")


def _no_ordinary_errors() -> NoReturn:
    raise needs_memory("compare_errors()")


@dataclass(frozen=True)
class Measures:
    """Computes the measures of one fit, and keeps what several of them need."""

    model: BlockModel
    of_coefficients: Covariance | None
    _ends: dict[int, expected_rank.Ends] = field(default_factory=dict)
    _covariances: dict[int, Covariance | None] = field(default_factory=dict)
    """That of the `_ends`, for each stage."""

    @classmethod
    def of(cls, model: BlockModel) -> "Measures":
        """Take the passes for the errors of the coefficients now, before the files can change."""
        return cls(model, CoefficientEquations(model).covariance())

    def coefficients(self) -> Summed:
        outline = self.model.outline
        measure = replace(coefficients(outline), ordinary_errors=_no_ordinary_errors)
        return Summed(self._without_outline(measure), outline.fit.solution, self.of_coefficients)

    def __call__(self, definition: Definition[Measure], **arguments: Any) -> Summed:
        outline = self.model.outline
        plan = outline.plan
        name = definition.build.__name__
        definition.require(plan)
        if name not in NAMES:
            raise needs_memory("predict(interval=)" if definition is predictions else f"{name}()")
        if name == "transition_matrix" and not isinstance(plan.response, Marker):
            raise needs_memory(
                f"ranking {plan.response} for transition_matrix()", f"Fit r({plan.response})."
            )
        arguments = definition.checked(arguments, plan.options.scale)
        stage = pairs.regressor_stage(outline, arguments["regressor"])
        summed = self._summed(name, definition.built(outline, **arguments), stage, arguments)
        return replace(summed, measure=self._without_outline(summed.measure))

    def _summed(self, name: str, measure: Measure, stage: int, arguments: dict[str, Any]) -> Summed:
        model = self.model
        match name:
            case "slopes":
                assert isinstance(measure.statistic, Slopes)
                value = measure.statistic.of(model.outline.fit)
                covariance = self.of_coefficients and self.of_coefficients.combined(value.sums)
                return Summed(measure, value.values, covariance)
            case "expected_rank":
                ends, covariance = self._line(stage, arguments["covariates"])
                return expected_rank.at_points(model, measure, ends, covariance, arguments["p"])
            case "binned_means":
                binned_means.require_errors(model, stage)
                return self.binned(stage, arguments["bins"]).summed(model, measure)
        return transitions.transition_matrix(model, measure, stage)

    def ends(self, stage: int) -> expected_rank.Ends:
        if stage not in self._ends:
            self._ends[stage] = expected_rank.Ends.of(self.model, stage, {})
        return self._ends[stage]

    def _line(
        self, stage: int, covariates: dict[str, Any] | None
    ) -> tuple[expected_rank.Ends, Covariance | None]:
        if covariates:
            ends = expected_rank.Ends.of(self.model, stage, covariates)
            return ends, ends.covariance(self.model, self.of_coefficients)
        if stage not in self._covariances:
            self._covariances[stage] = self.ends(stage).covariance(self.model, self.of_coefficients)
        return self.ends(stage), self._covariances[stage]

    def binned(self, stage: int, edges: origins.Edges) -> binned_means.Binned:
        binned_means.require_points(self.model)
        return binned_means.Binned.of(self.model, stage, edges, self.ends(stage))

    def _without_outline(self, measure: Measure) -> Measure:
        """Replace what else a measure has taken from the outline's rows."""
        group_weights = None
        if measure.stage is not None:
            group_weights = pairs.weights_from(self.model.group_sums[measure.stage])
        return replace(
            measure,
            statistic=without_data,
            unit=None,
            group_codes=None,
            group_weights=group_weights,
            ordinary_errors=measure.ordinary_errors and _no_ordinary_errors,
        )
