"""A fit that was computed by blocks of rows, and that keeps none of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np

from rankreg._utils.arguments import methods_explain_misuse
from rankreg._utils.arrays import Floats
from rankreg.blocks import checks
from rankreg.blocks.covariance import small_levels
from rankreg.blocks.measures.catalogue import Measures
from rankreg.blocks.measures.summed import Summed
from rankreg.blocks.model import BlockModel
from rankreg.data.levels import bracketed
from rankreg.diagnostics import design, ranks, sample
from rankreg.diagnostics.measures import heavy_ties, undefined
from rankreg.diagnostics.wording import Finding, notes_in, warnings_in
from rankreg.errors import DataError, count, warn
from rankreg.inference.sources import Inference
from rankreg.measures import pairs, robustness
from rankreg.measures.definition import Definition, Measure
from rankreg.measures.origins import Edges
from rankreg.plan.description import title_of
from rankreg.plan.engine import needs_memory
from rankreg.plan.learned import learned_calls
from rankreg.results.about import About
from rankreg.results.estimates import Estimates
from rankreg.results.fit import Fit
from rankreg.results.tables import facts
from rankreg.results.tables.report import Report
from rankreg.results.unfitted import with_unfitted_groups
from rankreg.sampling.description import counted_facts


def _estimates(model: BlockModel, summed: Summed) -> Estimates:
    """Check a measure's values and errors, and issue its warnings."""
    plan = model.outline.plan
    measure = summed.measure
    values = summed.values
    covariance = summed.covariance
    findings = list(undefined(measure.index, values, measure.if_undefined))
    if findings and (np.isnan(values).all() or plan.options.missing == "raise"):
        raise DataError(str(findings[0]))
    if covariance and plan.options.small_sample is not False:
        labels = list(map(bracketed, measure.index))
        findings += covariance.few_units(labels, ~(np.isnan(values) | measure.withheld))
        findings += small_levels(model) if measure.refits_effects else []
    measure = replace(measure, findings=(*measure.findings, *findings))
    for message in warnings_in(measure.findings):
        warn(message)
    return Estimates(
        _measure=measure,
        _values=values,
        _compute_errors=partial(covariance.uncertainty, plan, measure, values)
        if covariance
        else None,
        _about=About.of(plan, model.counts.regressed),
        _is_corrected=False,
    )


def _cluster_counts(measures: Measures) -> list[int]:
    """Count the clusters of the regression. Only the pass for the errors brings them together."""
    covariance = measures.of_coefficients
    return [each.regressed_units for each in covariance.sums.clustered] if covariance else []


def _review(measures: Measures) -> Iterator[Finding]:
    """Run the checks of diagnostics/review.py, as far as the outline and some sums allow."""
    model = measures.model
    outline = model.outline
    options = outline.plan.options
    omissions = model.counts.omissions
    rows = replace(
        outline.rows,
        unmatched=omissions.unmatched,
        look_alikes=tuple(model.counts.look_alikes),
        incomplete=omissions.incomplete(options.missing),
    )
    may_shift_ranks = outline.plan.stages and options.ranks_from != "available"
    cure = Finding("dropping_unchecked") if may_shift_ranks else None
    yield from sample.check(rows, replace(outline.variables, unmatched=()), cure)
    if len(clusters := _cluster_counts(measures)) > 1:
        yield from sample.counts_like_strata(clusters[:2], clusters[2], options.clusters)
    yield from design.check(outline)
    yield from ranks.of_each_stage(outline)
    estimates = checks.attenuation(model)
    yield from ranks.harmful_attenuation(outline, estimates, cure=None, rows=model.counts.ranked)
    yield from checks.narrow_groups(model)


@methods_explain_misuse
@dataclass(frozen=True, eq=False, repr=False)
class BlockFit(Fit):
    """The result of `fit` with ``engine="dask"``. The methods that need the rows refuse.

    The model that it inherits has only an outline of the rows, for names and predictions.
    """

    _measures: Measures

    @classmethod
    def _of_blocks(cls, model: BlockModel, refit: Callable[..., Fit]) -> "BlockFit":
        measures = Measures.of(model)
        summed = measures.coefficients()
        measure = replace(summed.measure, findings=tuple(_review(measures)))
        result = _estimates(model, replace(summed, measure=measure))
        return cls(
            **vars(replace(result, _is_coefficients=True)),
            _model=model.outline,
            _inference=cast(Inference, None),  # Every method that would use it is replaced below.
            _refit=refit,
            _measures=measures,
        )

    # Fit builds all its methods on the following few.

    @property
    def _table(self) -> Any:
        return self._measures.model.passes.source.data

    def _measured(self, definition: Definition[Measure], **arguments: Any) -> Estimates:
        result = _estimates(self._measures.model, self._measures(definition, **arguments))
        return with_unfitted_groups(result, self._model)

    def _by_tie_rule(self) -> dict[float, Estimates]:
        robustness.tie_sensitivity.require(self.plan)
        return {omega: self.update(omega=omega) for omega in robustness.TIE_RULES}

    def _one_model(self, method: str) -> NoReturn:
        raise needs_memory(method)

    def _binned(self, edges: Edges) -> tuple[Floats, Floats]:
        binned = self._measures.binned(pairs.regressor_stage(self._model, None), edges)
        return binned.ranks, binned.values

    def _line_values(self, points: list[float]) -> Floats:
        ends = self._measures.ends(pairs.regressor_stage(self._model, None))
        return np.asarray(ends.between(np.array(points) / self.plan.options.scale) @ ends.values)

    def _report(self) -> Report:
        report = Estimates._report(self)
        return replace(
            report,
            title=title_of(self.plan),
            facts=(
                *facts.fit_facts(self._model, self._sample_facts()),
                self._engine,
                *report.facts,
            ),
            notes=(*notes_in(self._remarks()), *report.notes),
            warnings=(*self.plan.warnings, *report.warnings),
        )

    def _sample_facts(self) -> facts.Facts:
        counts = self._measures.model.counts
        plan = self.plan
        left_out = counts.omissions.reasons()
        yield from facts.row_facts(
            counts.regressed, counts.ranked, left_out, plan.condition, plan.options
        )
        clusters = _cluster_counts(self._measures)[:2]
        yield from counted_facts(counts.regressed_rows, clusters, plan.options)

    @property
    def _engine(self) -> tuple[str, str]:
        stages = self._measures.model.blueprint.stages
        text = "dask, by blocks of rows"
        if not all(stage.ranks.is_exact for stage in stages):
            knots = max(stage.ranks.bins.knots.count for stage in stages)
            text += f"; ranks from a table of up to {count(knots, 'knot')}"
        return "Engine", text

    def _remarks(self) -> Iterator[Finding]:
        if calls := learned_calls(self.plan):
            yield Finding("taken_as_known", calls=calls)
        yield from design.exact_fit(self._model)
        for stage in self._model.distributions.stages:
            if heavy_ties([stage], "ties_unchecked"):
                yield Finding("ties_unchecked", omega=stage.ranks.omega)
