"""Which checks a fit gets."""

from collections.abc import Iterator

from rankreg._utils.arrays import Floats
from rankreg.diagnostics import design, latent, ranks, reference, sample
from rankreg.diagnostics.wording import Finding
from rankreg.model import LatentModel, Model
from rankreg.plan.learned import learned_calls


def review(model: Model) -> Iterator[Finding]:
    """Run the checks that every fit gets as soon as it is made."""
    cure = None if isinstance(model, LatentModel) else reference.selective_dropping(model)
    yield from sample.check(model.rows, model.variables, cure)
    if isinstance(model, LatentModel):
        yield from latent.check(model)
    else:
        yield from reference.second_samples(model)
        yield from design.check(model)
        yield from ranks.check(model)


def remarks(model: Model, values: Floats, se: Floats | None) -> Iterator[Finding]:
    """Run the checks that wait for the summary, given the coefficients and their errors."""
    if calls := learned_calls(model.plan):
        yield Finding("taken_as_known", calls=calls)
    if isinstance(model, LatentModel):
        yield from latent.shrunken(model.distributions, values[1])
        return
    if not len(values):
        yield Finding("effects_alone")
        return
    yield from design.exact_fit(model)
    if se is not None:
        yield from ranks.ties_matter(model, se)
