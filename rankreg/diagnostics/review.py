"""Which checks a fit gets."""

from collections.abc import Iterator

from rankreg._utils.arrays import Floats
from rankreg.diagnostics import design, latent, ranks, reference, sample
from rankreg.diagnostics.wording import Finding
from rankreg.model import CorrectedModel, RankedModel
from rankreg.plan.learned import learned_calls


def review(model: RankedModel) -> Iterator[Finding]:
    """Run the checks that every fit gets as soon as it is made."""
    # The cure for selective dropping is an option that me() does not have.
    cure = None if isinstance(model, CorrectedModel) else reference.selective_dropping(model)
    yield from sample.check(model.rows, model.variables, cure)
    yield from sample.like_strata(model.rows.sampling.clusters, model.plan.options.clusters)
    yield from reference.second_samples(model)
    yield from design.check(model)
    yield from ranks.check(model)
    if isinstance(model, CorrectedModel):
        yield from latent.check(model.correction)
        yield from latent.selected_on_noise(model)


def remarks(model: RankedModel, values: Floats, se: Floats | None) -> Iterator[Finding]:
    """Run the checks that wait for the summary, given the coefficients and their errors."""
    if calls := learned_calls(model.plan):
        yield Finding("taken_as_known", calls=calls)
    if not len(values):
        yield Finding("effects_alone")
        return
    yield from design.exact_fit(model)
    if isinstance(model, CorrectedModel):
        yield from latent.shrunken(model.correction.true_values)
    elif se is not None:
        yield from ranks.ties_matter(model, se)
