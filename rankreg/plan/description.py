"""A plan in plain words: what it estimates, the steps that it takes, and its inference."""

from collections.abc import Iterator, Sequence

from rankreg.formula.terms import Term, factors_of, term_set
from rankreg.formula.tree import Marker, Node, is_derived, markers_in
from rankreg.plan.backends import BACKENDS
from rankreg.plan.options import DESIGN_OPTIONS, OPTIONS
from rankreg.plan.specification import Specification
from rankreg.plan.stages import PlannedStage

ESTIMATOR_WORDS = {
    "regression": "least squares",
    "correlation": "the correlation of the two ranks",
    "restricted": "12 times the mean of (U - 1/2)(V - 1/2), for the two ranks U and V",
    "restricted_regression": "least squares through the point (1/2, 1/2)",
    "reverse": "least squares through (1/2, 1/2), with the two ranks swapped",
}


def title_of(plan: Specification) -> str:
    """Return the name of the plan's method, which heads a summary."""
    if plan.backend == "ols" and plan.instruments:
        return "Two-stage least squares (no ranks)"
    return BACKENDS[plan.backend].title


def describe(plan: Specification) -> tuple[str, list[tuple[str, str]]]:
    """Return a title, and the facts about the plan as pairs of a label and a text."""
    backend = BACKENDS[plan.backend]
    steps = [
        *_imputation(plan),
        _rows(plan),
        *(_stage(stage, plan) for stage in plan.stages),
        *_true_values(plan),
        _estimation(plan),
        *_anchoring(plan),
    ]
    facts = [
        ("Formula", plan.formula),
        ("Estimand", _estimand(plan)),
        *((f"Step {number}", step) for number, step in enumerate(steps, 1)),
        ("Inference", _inference(plan)),
        *_engine(plan),
        ("Source", backend.citation + "."),
        *(("Warning", warning) for warning in plan.warnings),
    ]
    return title_of(plan), facts


def _engine(plan: Specification) -> list[tuple[str, str]]:
    if plan.options.engine != "dask":
        return []
    return [("Engine", "Dask reads the rows in blocks, several times, and keeps only their sums.")]


def _imputation(plan: Specification) -> list[str]:
    """Return the step that fits the regression of impute=, or no step if there is none."""
    first = plan.imputation
    if first is None:
        return []
    return [
        f"Fit {first.formula} by least squares in the second sample. In this one, its prediction "
        f"stands for {first.response}."
    ]


def _rows(plan: Specification) -> str:
    """Describe which rows are used, and how they are weighted."""
    options = plan.options
    text = "Drop incomplete rows." if options.missing == "drop" else "Stop at any incomplete row."
    if options.ranks_from == "available":
        text += " They still count in the ranks of each variable that they have."
    if plan.condition and (options.ranks_from != "subset" or plan.selects_by_rank):
        text += f" Rank among all rows, and then keep those where {plan.condition}."
    elif plan.condition:
        text += f" Keep the rows where {plan.condition}, before any ranking."
    for name in DESIGN_OPTIONS:
        if OPTIONS[name].explanation and getattr(options, name):
            text += " " + OPTIONS[name].explanation.format(getattr(options, name))
    return text


def _stage(stage: PlannedStage, plan: Specification) -> str:
    """Describe how one marker's variable is ranked."""
    if stage.kind == "me":
        return _latent_stage(stage, plan)
    value = stage.marker.value
    scale = plan.options.scale
    if stage.out_of:
        return (
            f"{stage.label}: {value} already holds ranks, out of {stage.out_of:g}. Take them as "
            f"known, on a scale from 0 to {scale:g}{'' if stage.increasing else ', reversed'}."
        )
    lowest = "smallest" if stage.increasing else "largest"
    tied = {0: "smallest", 0.5: "middle", 1: "largest"}.get(stage.omega, "weighted")
    return (
        f"{stage.label}: rank {value} {_ranked_among(stage, plan)}. Ranks run from 0 to {scale:g}, "
        f"the {lowest} value lowest. Tied rows share their {tied} rank (omega = {stage.omega:g})."
    )


def _ranked_among(stage: PlannedStage, plan: Specification) -> str:
    """Say with which rows a row is compared, in words that follow "rank x"."""
    if not stage.given:
        return "against the second sample" if stage.against else "in the whole sample"
    if stage.kind == "cr":
        among = _conditional_ranking(stage, plan)
    else:
        among = f"within each cell of {stage.covariates}"
    return f"against the second sample, {among}" if stage.against else among


def _conditional_ranking(stage: PlannedStage, plan: Specification) -> str:
    """Describe the distribution regression from which the ranks of a cr() marker come."""
    options = plan.options
    text = (
        f"among rows with the same {stage.covariates}. Estimate F({stage.marker.value} | "
        f"covariates) by a {options.link} regression at each of {len(options.levels)} quantiles"
    )
    if options.tails:
        text += ", with restricted tails"
    if options.debias:
        text += ", smoothed across them"
    text += " (or exactly, if the covariates only form cells)"
    if options.debias is None:
        text += ". Correct for their noise, if there are many"
    return text


def _latent_stage(stage: PlannedStage, plan: Specification) -> str:
    """Describe how one variable of a measurement-error model relates to its true value."""
    value = stage.marker.value
    scaled = ""
    if stage.age:
        scaled = f", scaled by a factor for each {stage.age} (1 at {stage.reference_age or 0:g})"
    return (
        f"{stage.label}: take {value} as a true value{scaled}, plus an independent "
        f"{plan.options.errors} error {_error_size(stage)}. The quantiles of the true value are "
        f"linear in {_latent_covariates(stage, plan)}."
    )


def _latent_covariates(stage: PlannedStage, plan: Specification) -> str:
    covariates = [stage.covariates] if stage.given else []
    if not plan.is_bare_pair:
        covariates.append("the exact variables of the regression")
    return ", and in ".join(covariates) or "a constant"


def _error_size(stage: PlannedStage) -> str:
    if stage.sd is not None:
        return f"with sd {stage.sd:g}"
    if stage.reliability:
        return f"at reliability {stage.reliability:g}"
    if stage.repeated:
        return "of the size that their disagreement shows"
    return "of a size to be estimated"


def _estimation(plan: Specification) -> str:
    """Describe the last step, which turns the ranks into estimates."""
    outcome = plan.label(plan.response) + "".join(f" - {offset}" for offset in plan.offsets)
    if plan.estimator == "regression":
        text = _regression(plan, outcome)
    else:
        regressor = _term_label(plan, plan.terms[0])
        method = ESTIMATOR_WORDS[plan.estimator]
        text = f"Estimate the slope of {outcome} on {regressor} as {method}."
    if _is_interacted(plan):
        text += " A category interacted with a rank gives each of its groups a slope"
        text += " and an intercept." if plan.intercept else "."
    return text


def _true_values(plan: Specification) -> list[str]:
    """Return the step that leads from the models of me() to a table, or no step without me()."""
    if plan.backend != "measurement_error":
        return []
    text = "Simulate a table of true values from that model, for the next step to use."
    if len(plan.stages) == 1:
        return [text]
    copula = plan.options.copula
    name = "the best-fitting" if copula == "auto" else f"a {copula.title()}"
    groups = ", with a parameter for each group" if _is_interacted(plan) else ""
    return [f"Join the two continuous variables by {name} copula{groups}. {text}"]


def _anchoring(plan: Specification) -> list[str]:
    if plan.backend != "measurement_error" or not plan.options.anchor:
        return []
    return [
        "Do the same with the measurement errors put back, and with the data. Correct the "
        "observed estimates "
        "by what the errors do to them in the model."
    ]


def _regression(plan: Specification, outcome: str) -> str:
    labels = [_term_label(plan, term) for term in plan.terms]
    if plan.intercept and not plan.absorbed:
        labels.insert(0, "an intercept")
    regressors = ", ".join(labels)
    if not regressors:
        text = f"Explain {outcome} by fixed effects alone, with no coefficients."
    elif plan.instruments:
        text = (
            f"Regress {outcome} on {regressors}, by two-stage least squares, with "
            f"{_listed(plan, plan.instruments)} as instruments for "
            f"{_listed(plan, plan.endogenous)}."
        )
    else:
        text = f"Regress {outcome} on {regressors}, by least squares."
    if plan.absorbed:
        text += f" Absorb a fixed effect for each level of {_listed(plan, plan.absorbed)}."
    return text


def _term_label(plan: Specification, term: Term) -> str:
    return ":".join(map(plan.label, term))


def _listed(plan: Specification, terms: Sequence[Term]) -> str:
    return " and ".join(_term_label(plan, term) for term in terms)


def _is_interacted(plan: Specification) -> bool:
    """Say whether some term multiplies a factor that has a rank by one that has none."""
    for term in plan.terms:
        has_rank = [bool(markers_in(factor)) for factor in term]
        if any(has_rank) and not all(has_rank):
            return True
    return False


def _estimand(plan: Specification) -> str:
    """Say what the fit estimates. The first description that applies to the plan is used."""
    y = plan.response.value if isinstance(plan.response, Marker) else plan.response
    markers = markers_in(*factors_of(plan.terms))
    x = " or ".join(str(stage.marker.value) for stage in plan.stages if stage.marker in markers)
    outcome = f"the rank of {y}" if isinstance(plan.response, Marker) else str(y)
    # The outcome has two forms, since a verb that follows "y, less w" needs a comma before it.
    outcome += "".join(f", less {offset}" for offset in plan.offsets)
    subject = f"{outcome}," if plan.offsets else outcome
    if plan.backend == "measurement_error":
        return _of_true_values(plan, x, y)
    if plan.instruments:
        return (
            f"The effect of {_listed(plan, plan.endogenous)} on {outcome}, if the instruments are "
            "related to the outcome through that alone."
        )
    if not plan.terms:
        where = f" at each level of {_listed(plan, plan.absorbed)}" if plan.absorbed else ""
        return f"The mean of {outcome}{where}."
    if plan.imputation:
        return (
            f"The regression with {plan.imputation.response} as predicted. Ranks of a prediction "
            "have another slope than ranks of the true value."
        )
    if not plan.stages:
        return f"The best linear prediction of {subject} from the terms. Nothing here is ranked."
    if not markers:
        return f"How {subject} changes with each regressor, holding the others fixed."
    if any(map(is_derived, factors_of(plan.terms))):
        return f"The curve of {outcome} along the rank of {x}."
    rise = f"{subject} rises, along the fitted line, for each unit of the rank of {x}."
    if not isinstance(plan.response, Marker):
        return f"How far {rise}"
    if {stage.kind for stage in plan.stages} == {"cr"} and _is_pair(plan):
        return _persistence(plan)
    return f"The rank-rank slope: how far {rise} {_relation_to_spearman(plan)}".strip()


def _of_true_values(plan: Specification, x: str, y: Node) -> str:
    if plan.is_bare_pair:
        return f"The rank-rank slope between the true, unobserved values of {x} and {y}."
    noisy = " and ".join(str(stage.value) for stage in plan.stages if stage.kind == "me")
    return f"The regression that r() would give on the true, unobserved values of {noisy}."


def _is_pair(plan: Specification) -> bool:
    """Say whether one rank is regressed on one other, perhaps by group, with an intercept."""
    return len(plan.stages) == 2 and len(plan.terms) == 1 and plan.is_plain


def _persistence(plan: Specification) -> str:
    """Describe the estimand of one conditional rank regressed on another."""
    outcome, regressor = plan.stages
    same = term_set(outcome.given) == term_set(regressor.given)
    peers = f"the same {outcome.covariates}" if same else "each side's own covariates"
    ranks = f"ranks of {regressor.marker.value} and {outcome.marker.value} among rows with {peers}"
    if plan.estimator != "correlation":
        return f"Within-group persistence: the slope between the {ranks}."
    return f"Within-group persistence: the correlation between the {ranks}. It lies from -1 to 1."


def _relation_to_spearman(plan: Specification) -> str:
    """Say whether the slope is Spearman's correlation, and if it is not, why not."""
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
    """Say whether any rank comes from other rows than those of the regression."""
    if plan.options.ranks_from == "available":
        return True
    if not all(stage.in_own_sample for stage in plan.stages):
        return True
    return plan.condition is not None and plan.options.ranks_from == "all"


def _inference(plan: Specification) -> str:
    """Describe where the standard errors come from."""
    options = plan.options
    if plan.inference == "none":
        return "None: estimates only."
    if plan.inference == "bootstrap":
        text = f"Bootstrap ({options.scheme}): repeat every step in each of {plan.reps:,} draws."
    elif plan.inference == "replicates":
        text = f"Repeat every step under each replicate weight of {options.replicates}. t tests."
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
    return " ".join([text, *_further_uncertainty(plan)])


def _further_uncertainty(plan: Specification) -> Iterator[str]:
    """Yield a sentence on each other thing that the standard errors allow for."""
    options = plan.options
    if any(stage.has_unknown_error for stage in plan.stages):
        yield "Intervals span every size of measurement error that the data allow."
    if options.against or options.impute:
        yield "The noise of the second sample counts too."
    if options.clusters:
        yield f"Rows may be dependent within {', and within '.join(options.clusters)}."
    if options.is_stratified:
        yield "Only the variation within strata counts. t tests, with units less strata as df."
    if options.is_imputed:
        yield "Every step is done for each imputation, and Rubin's rules pool the results."
