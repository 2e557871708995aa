"""The public Plan: a specification that prints as an explanation."""

from rankreg.plan.description import describe
from rankreg.plan.display import labelled_html, labelled_lines
from rankreg.plan.specification import Specification


class Plan(Specification):
    """What a formula will do. Printing it explains that in plain words.

    Attributes
    ----------
    formula : str
        The formula as it was given.
    stages : tuple
        One rank stage for each marker, each with a ``label`` and a ``kind``.
    backend : {"rrr", "crrr", "measurement_error", "ols"}
    inference : {"analytic", "bootstrap", "jackknife", "replicates", "none"}

    Notes
    -----
    The other members are internal, and may change.

    Examples
    --------
    >>> from rankreg import explain
    >>> plan = explain("cr(child) ~ cr(father) | educ")
    >>> plan.backend, plan.inference, [stage.label for stage in plan.stages]
    ('crrr', 'analytic', ['cr(child)', 'cr(father)'])
    """

    def __repr__(self) -> str:
        title, facts = describe(self)
        return "\n".join([title, *labelled_lines(facts)])

    def _repr_html_(self) -> str:
        return labelled_html(*describe(self))
