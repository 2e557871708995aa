"""The Plan: what a fit will do, in plain words."""

from collections.abc import Sequence

from rankreg.formula.terms import Term, factors_of, term_set
from rankreg.formula.tree import Marker, is_computed, markers_in
from rankreg.plan.backends import BACKENDS
from rankreg.plan.display import labelled_html, labelled_lines
from rankreg.plan.specification import Specification
from rankreg.plan.stages import PlannedStage

ESTIMATOR_WORDS = {
    "regression": "least squares",
    "correlation": "the correlation of the two ranks",
    "restricted": "12 times the mean of (U - 1/2)(V - 1/2), for the two ranks U and V",
    "restricted_regression": "least squares through the point (1/2, 1/2)",
    "reverse": "least squares through (1/2, 1/2), with the two ranks swapped",
    "copula": "the rank correlation that the fitted margins and copula imply",
}


class Plan(Specification):
    """What a formula will do. Printing it explains that in plain words.

    Attributes
    ----------
    formula : str
        The formula as it was given.
    stages : tuple
        One rank stage for each marker, each with a ``label`` and a ``kind``.
    backend : {"rrr", "crrr", "measurement_error", "ols"}
    inference : {"analytic", "bootstrap", "jackknife", "none"}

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


def title_of(plan: Specification) -> str:
    if plan.backend == "ols" and plan.instruments:
        return "Two-stage least squares (no ranks)"
    return BACKENDS[plan.backend].title


def describe(plan: Specification) -> tuple[str, list[tuple[str, str]]]:
    """Return a title, and labelled facts."""
    backend = BACKENDS[plan.backend]
    steps = [
        *_imputation(plan),
        _rows(plan),
        *(_stage(stage, plan) for stage in plan.stages),
        _estimation(plan),
    ]
    facts = [
        ("Formula", plan.formula),
        ("Estimand", _estimand(plan)),
        *((f"Step {number}", step) for number, step in enumerate(steps, 1)),
        ("Inference", _inference(plan)),
        ("Source", backend.citation + "."),
        *(("Warning", warning) for warning in plan.warnings),
    ]
    return title_of(plan), facts


def _imputation(plan: Specification) -> list[str]:
    if (first := plan.imputation) is None:
        return []
    return [
        f"Fit {first.formula} by least squares in the second sample. In this one, its prediction "
        f"stands for {first.response}."
    ]


def _rows(plan: Specification) -> str:
    options = plan.options
    text = "Drop incomplete rows." if options.missing == "drop" else "Stop at any incomplete row."
    if options.ranks_from == "available":
        text += " They still count in the ranks of each variable that they have."
    if plan.condition and (options.ranks_from != "subset" or plan.selects_by_rank):
        text += f" Rank among all rows, and then keep those where {plan.condition}."
    elif plan.condition:
        text += f" Keep the rows where {plan.condition}, before any ranking."
    if options.frequency:
        text += f" Count each row {options.frequency} times."
    return text + (f" Weight by {options.weights} in every step." if options.weights else "")


def _stage(stage: PlannedStage, plan: Specification) -> str:
    value, options = stage.marker.value, plan.options
    if plan.backend == "measurement_error":
        return _latent_stage(stage, plan)
    if stage.out_of:
        return (
            f"{stage.label}: {value} already holds ranks, out of {stage.out_of:g}. Take them as "
            "known, on a scale from 0 to "
            f"{options.scale:g}{'' if stage.increasing else ', reversed'}."
        )
    if stage.kind == "cr" and stage.given:
        how = (
            f"among rows with the same {stage.covariates}. Estimate F({value} | covariates) by a "
            f"{options.link} regression at each of {len(options.levels)} quantiles"
            + (", with restricted tails" if options.tails else "")
            + (", smoothed across them" if options.debias else "")
            + " (or exactly, if the covariates only form cells)"
            + (". Correct for their noise, if there are many" if options.debias is None else "")
        )
    else:
        how = f"within each cell of {stage.covariates}" if stage.given else "in the whole sample"
    if stage.against:
        how = f"against the second sample{f', {how}' if stage.given else ''}"
    tied = {0: "smallest", 0.5: "middle", 1: "largest"}.get(stage.omega, "weighted")
    return (
        f"{stage.label}: rank {value} {how}. Ranks run from 0 to {options.scale:g}, the "
        f"{'smallest' if stage.increasing else 'largest'} value lowest. Tied rows share their "
        f"{tied} rank (omega = {stage.omega:g})."
    )


def _latent_stage(stage: PlannedStage, plan: Specification) -> str:
    value = stage.marker.value
    if stage.kind == "r":
        return f"{stage.label}: take {value} as exact, with quantiles linear in the covariates."
    size = "of a size to be estimated"
    if stage.repeated:
        value, size = stage.repeated, "of the size that their disagreement shows"
    if stage.sd or stage.reliability:
        size = f"with sd {stage.sd:g}" if stage.sd else f"at reliability {stage.reliability:g}"
    scale = f", scaled by a factor for each {stage.age} (1 at {stage.reference_age or 0:g})"
    return (
        f"{stage.label}: take {value} as a true value{scale if stage.age else ''}, plus an "
        f"independent {plan.options.errors} error {size}. The quantiles of the true value are "
        f"linear in {stage.covariates or 'a constant'}."
    )


def _estimation(plan: Specification) -> str:
    if plan.backend == "measurement_error":
        copula = plan.options.copula
        family = "the likeliest copula" if copula == "auto" else f"a {copula.title()} copula"
        text = f"Join the two true values by {family}"
        if plan.options.anchor:
            return f"{text}. Correct the observed slope by what errors do to it in that model."
        return f"{text}, and find the rank correlation that follows."
    terms = [":".join(map(plan.label, term)) for term in plan.terms]
    right = ", ".join(["an intercept", *terms] if plan.intercept and not plan.absorbed else terms)
    outcome = plan.label(plan.response) + "".join(f" - {offset}" for offset in plan.offsets)
    text = f"Regress {outcome} on {right}, by least squares."
    if plan.instruments:
        text = (
            f"Regress {outcome} on {right}, by two-stage least squares, with "
            f"{_listed(plan, plan.instruments)} as instruments for "
            f"{_listed(plan, plan.endogenous)}."
        )
    if not right:
        text = f"Explain {outcome} by fixed effects alone, with no coefficients."
    if plan.absorbed:
        text += f" Absorb a fixed effect for each level of {_listed(plan, plan.absorbed)}."
    if plan.estimator != "regression":
        text = (
            f"Estimate the slope of {outcome} on {terms[0]} as {ESTIMATOR_WORDS[plan.estimator]}."
        )
    if _is_interacted(plan):
        text += " A category interacted with a rank gives each of its groups a slope"
        text += " and an intercept." if plan.intercept else "."
    return text


def _listed(plan: Specification, terms: Sequence[Term]) -> str:
    return " and ".join(":".join(map(plan.label, term)) for term in terms)


def _is_interacted(plan: Specification) -> bool:
    return any(len({bool(markers_in(factor)) for factor in term}) == 2 for term in plan.terms)


def _estimand(plan: Specification) -> str:
    ranked_outcome = isinstance(plan.response, Marker)
    y = plan.response.value if isinstance(plan.response, Marker) else plan.response
    regressors = [
        stage for stage in plan.stages if stage.marker in markers_in(*factors_of(plan.terms))
    ]
    x = " or ".join(str(stage.marker.value) for stage in regressors)
    outcome = f"the rank of {y}" if ranked_outcome else str(y)
    outcome += "".join(f", less {offset}," for offset in plan.offsets)
    if plan.backend == "measurement_error":
        return f"The rank-rank slope between the true, unobserved values of {x} and {y}."
    if plan.instruments:
        return (
            f"The effect of {_listed(plan, plan.endogenous)} on {outcome.removesuffix(',')}, if "
            "the "
            "instruments are related to the outcome through that alone."
        )
    if not plan.terms:
        where = f" at each level of {_listed(plan, plan.absorbed)}" if plan.absorbed else ""
        return f"The mean of {outcome.removesuffix(',')}{where}."
    if plan.imputation:
        return (
            f"The regression with {plan.imputation.response} as predicted. Ranks of a prediction "
            "have another slope than ranks of the true value."
        )
    if not plan.stages:
        return f"The best linear prediction of {outcome} from the terms. Nothing here is ranked."
    if not regressors:
        return f"How {outcome} changes with each regressor, holding the others fixed."
    if any(map(is_computed, factors_of(plan.terms))):
        return f"The curve of {outcome.removesuffix(',')} along the rank of {x}."
    rise = f"{outcome} rises, along the fitted line, for each unit of the rank of {x}."
    if not ranked_outcome:
        return f"How far {rise}"
    if {stage.kind for stage in plan.stages} == {"cr"} and _is_pair(plan):
        return _persistence(plan)
    return f"The rank-rank slope: how far {rise} {_relation_to_spearman(plan)}".strip()


def _is_pair(plan: Specification) -> bool:
    """Say whether one rank is regressed on one other, perhaps by group, with an intercept."""
    return len(plan.stages) == 2 and len(plan.terms) == 1 and plan.is_plain


def _persistence(plan: Specification) -> str:
    outcome, regressor = plan.stages
    same = term_set(outcome.given) == term_set(regressor.given)
    peers = f"the same {outcome.covariates}" if same else "each side's own covariates"
    ranks = f"ranks of {regressor.marker.value} and {outcome.marker.value} among rows with {peers}"
    if plan.estimator != "correlation":
        return f"Within-group persistence: the slope between the {ranks}."
    return f"Within-group persistence: the correlation between the {ranks}. It lies from -1 to 1."


def _relation_to_spearman(plan: Specification) -> str:
    if plan.estimator != "regression" or any(stage.given for stage in plan.stages):
        return ""
    if not plan.intercept:
        reason = "Without an intercept"
    elif plan.offsets:
        reason = "With an offset"
    elif not _is_pair(plan) or len(plan.terms[0]) > 1:
        reason = "With controls, groups or interactions"
    elif _ranks_are_wider(plan):
        reason = "With ranks from a wider sample"
    elif plan.stages[0].increasing != plan.stages[1].increasing:
        return "Without ties, this is minus Spearman's rank correlation."
    else:
        return "Without ties, this is Spearman's rank correlation."
    return f"{reason} it is not a correlation, and it can exceed 1."


def _ranks_are_wider(plan: Specification) -> bool:
    if plan.options.ranks_from == "available" or not all(own.in_own_sample for own in plan.stages):
        return True
    return plan.condition is not None and plan.options.ranks_from == "all"


def _inference(plan: Specification) -> str:
    options, clusters = plan.options, ", and within ".join(plan.options.clusters)
    if plan.inference == "none":
        return "None: estimates only."
    if plan.inference == "bootstrap":
        text = f"Bootstrap ({options.scheme}): repeat every step in each of {plan.reps:,} draws."
    elif plan.inference == "jackknife":
        unit = "cluster" if options.cluster else "row"
        text = f"Jackknife: leave out one {unit} at a time, and repeat every step. t tests."
    elif not all(stage.out_of for stage in plan.stages):
        text = (
            "Analytic. The ranks are themselves estimates, so the usual robust standard error "
            "(H1) is wrong. Each row also moves the ranks of the others: H2 adds the effect on "
            "their residuals, and H3 that on their regressors."
        )
    else:
        text = "Analytic: Eicker-White standard errors."
    if any(s.kind == "me" and not (s.sd or s.reliability or s.repeated) for s in plan.stages):
        text += " Intervals span every size of error that the data allow."
    if options.against or options.impute:
        text += " The noise of the second sample counts too."
    return text + (f" Rows may be dependent within {clusters}." if clusters else "")
