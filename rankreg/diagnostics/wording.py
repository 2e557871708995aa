"""Findings, and the words for each.

A message in WARNINGS is issued at once, and one in NOTES only joins the summary. PARTS holds the
phrases that are put inside other messages.

The messages are templates for `str.format`, with three additions: {names:list5} lists up to five
items, {rows:#row} gives "1 row" or "2 rows", and {flag:yes|no} gives the first words if the flag is
true and the second if it is not. A fact may itself be a finding, which words a part of the message,
or None, which adds nothing.
"""

from collections.abc import Iterable
from string import Formatter
from typing import Any

from rankreg.errors import count, listing

WARNINGS = {
    # The sample
    "incomplete": "Dropped {rows}.{cure}",
    "in_second_sample": "In {option}=: {finding}",
    "same_sample": (
        "{first} and {second} are the same table, "
        "but the standard errors take them as independent samples.{cure}"
    ),
    "unmatched": "{name} is never {value!r}. {cure}",
    "look_alike": (
        "{column} holds both {first!r} and {second!r}, which count as different values. "
        "If they mean the same, convert the column to numbers, as pandas.to_numeric does."
    ),
    "selected_on_noise": (
        "subset= cuts off {share:.0%} of the rows by their value of {name}, which is noisy. "
        "The noise in the rest is then not independent of the true values, and the correction can "
        "be far off. Fit all rows, and use binned_means() for a part of the distribution."
    ),
    "noise_as_signal": (
        "The groups are small, and their standard errors are not corrected for that, as in a "
        "survey or with small_sample=False. So some of their noise passes for true differences."
    ),
    "few_groups": (
        "The spread of the true values rests on about {groups:.0f} groups, after weighting. With "
        "fewer than {enough} it is uncertain, and the intervals can miss more often than they say."
    ),
    "like_strata": (
        "cluster= lists {outer} and {inner}, which asks for two-way clusters. But {inner} looks "
        "like units within {outer}. If the survey drew them in each {outer}, "
        "pass strata={outer!r} and cluster={inner!r}. Otherwise, cluster on {outer} alone."
    ),
    "few_df": (
        "Very few {unit}s carry these estimates: {estimates:list4}. "
        "With fewer than {enough} degrees of freedom (df), "
        "even an interval that allows for the small sample is unreliable."
    ),
    "no_variation": (
        "Much of the variation behind {names:list4} lies in a single {unit}. "
        "The residuals cannot show the noise of that {unit}, so there is no standard error (NaN)."
    ),
    "too_short": (
        "Few {unit}s carry these estimates, "
        "and so they have few degrees of freedom (df): {estimates:list4}. "
        "This method does not allow for that, so their intervals may be too short.{cure}"
    ),
    "small_levels": (
        "The levels of fe({name}) are so small that the standard errors are about {share:.0%} too "
        "small, and a fit by blocks cannot correct that. "
        "Pass cluster={name!r}, which allows for it, or engine='memory'."
    ),
    "small_sample": (
        "It has so few {unit}s, or such unequal ones, "
        "that its noise is estimated with only {df:.0f} degrees of freedom. "
        "The intervals may be too short."
    ),
    "inestimable_groups": "Left out of the regression, but still ranked: {groups}",
    "no_prediction": "There is no prediction for {rows}.",
    # The design
    "numeric_groups": (
        "{codes} holds numbers, so {marker}:{codes} is a single product. "
        "For a slope in each group write C({codes}); to confirm, write I({codes})."
    ),
    "labelled_number": (
        "{name} holds labels, so each of its {levels} values gets a dummy. "
        "If they are a file's value labels, read_data(labels=False) keeps the numbers. "
        "To confirm, write C({name})."
    ),
    "group_not_given": (
        "{group} is not among the covariates, so the ranks are not uniform within its groups, "
        "and their slopes are not conditional rank correlations. "
        "Add it to the covariates."
    ),
    "unconnected": (
        "The levels of fe({first}) and fe({second}) fall into {sets:,} sets that no row links. "
        "The slopes are fine, but effects can be compared only within a set."
    ),
    "single_level": (
        "{label} has a single level in these rows, so there is nothing to compare it with."
    ),
    "collinear": (
        "Dropped from {where}, because other columns determine them (collinear): {names:list20}."
    ),
    "singleton_levels": (
        "These levels each lie in one {unit}: {levels:list3}. "
        "So there is no standard error for {names:list3}. The other coefficients are fine."
    ),
    "absorbed": "Dropped from {where}, because the fixed effects absorb them: {names:list20}.",
    "weak_instruments": (
        "The instruments are weak: the first-stage F is below {enough} for {terms:list4}. "
        "So the usual intervals can miss.{cure}"
    ),
    "unknown_strength": (
        "There is no first-stage F for {names:list4}: "
        "the instruments are as many as the {unit}s, or their levels each lie in one. "
        "They may be weak, so the intervals can miss."
    ),
    "singleton_instruments": (
        "This leaves out {names:list3}: if an instrument's level, or its baseline, "
        "lies in one cluster or row, the data cannot show how much its coefficient varies."
    ),
    # The ranks
    "option_on_cells": (
        "{name}= has no effect: the covariates form cells, in which the ranks are exact."
    ),
    "debias_unused": (
        "debias= has no effect: the correction needs covariates. "
        "If they form cells, most rows must lie in cells of three or more rows, "
        "and each cell must lie within one group of the fit."
    ),
    "grid_unused": (
        "grid= has no effect: the ranked variables are discrete, so each value is fitted."
    ),
    "tails_unused": (
        "tails= has no effect: the ranked variables are discrete, or end in mass points."
    ),
    "non_answers": (
        "{label} gives a rank to {levels:list8}. "
        "If that is not an answer, leave it out, as with subset={condition!r}."
    ),
    "known_scale": (
        "{name} is never above 1, though out_of={highest:g}. "
        "If it runs from 0 to 1, write out_of=1."
    ),
    "ranks_misfit": (
        "The model behind {label} fits poorly. {verdict}. "
        "The slope may then reflect the covariates: write C(g) for one that holds codes, "
        "or make them more flexible, as with ns(x, 4) or a * b. "
        "If they are very strong, or the grid is narrow, try tails=30."
    ),
    "sparse_grid": (
        "The thresholds of {label} are too sparse for such strong covariates: "
        "they leave {share:.1%} of the ranks' variance unresolved, which can fake a dependence. "
        "Use a finer or wider grid=."
    ),
    "small_cells": (
        "{label} ranks {against:against |}{rows:#row} in cells of fewer than {enough}, "
        "such as {cell}. "
        "Ranks run high in small cells (a lone row has rank 1), which can fake a dependence. "
        "Use coarser cells, or cr()."
    ),
    "uneven_cells": (
        "With omega = {omega:g}, ties make the mean of {label} differ from cell to cell, "
        "which can fake a dependence. "
        "Use omega=0.5."
    ),
    "unequal_cells": (
        "The cells of {label} differ much in size. "
        "The mean rank is higher in a small cell than in a large one, which can fake a dependence. "
        "Give each cell an intercept, with fe(), or use cr()."
    ),
    "restricted_ties": (
        "{label} has heavy ties, so its variance is below the 1/12 "
        "that estimator='restricted' assumes, and the slope is too small. "
        "Use the default estimator."
    ),
    "conditional_ties": (
        "{label} has heavy ties, so with omega = {omega:g} its mean varies with the covariates, "
        "which can fake a dependence. "
        "Use omega=0.5."
    ),
    "attenuation": (
        "There are many covariate columns or cells for {rows:,} rows. "
        "That biases the slope of {label}{size}, and its interval covers less often than stated. "
        "Use fewer covariates or cells{cure}."
    ),
    "narrow_ranks": (
        "A fit by blocks rounds the ranks. {label} varies so little in {groups:list4} that the "
        "slope and its standard error there can be off by a percent or more. "
        "engine='memory' gives the exact numbers."
    ),
    # Measurement error
    "mass_point": (
        "{name} is partly discrete: {share:.0%} of it is at {value:g}. "
        "Added noise cannot produce that, so the correction is unreliable. "
        "Leave out zeros and top codes with subset=, or use r() on both sides."
    ),
    "small_ages": (
        "Fewer than {enough} rows have {age} = {ages:list8}. "
        "Group the ages, as with age=5 * round({age} / 5)."
    ),
    "not_converged": (
        "The fit for {name} did not converge, so the results are unreliable. "
        "Look for outliers, take logarithms, or use fewer knots or components. "
        "Or state the size of the noise, with me({name}, sd=...) or me({name}, reliability=...)."
    ),
    "serial_errors": (
        "In {name}, neighbours in the list agree more than distant measurements do. "
        "So their measurement errors persist over time, and the correction is too small. "
        "Use measurements that are further apart."
    ),
    "unequal_spreads": (
        "In {name}, one measurement has {ratio:.1f} times the spread of another. "
        "That difference is mistaken for measurement error, so the correction is too large. "
        "Put them on one scale."
    ),
    "unlinked": (
        "In {name}, no row links {names:list4} with the other measurements. "
        "So the gap of {gap:.2g} between their levels counts as a true difference. "
        "If it is not, as with prices, take it out first."
    ),
    "copula_not_negative": (
        "The {family} copula cannot hold negative dependence, "
        "and it stopped at its bound of independence. "
        "Use copula='gaussian', 'frank' or 'auto'."
    ),
    "copula_at_bound": (
        "The copula is near its bound of perfect dependence. "
        "Measurement errors that are too large, or correlated with each other, produce that. "
        "Try stating smaller ones with sd=."
    ),
    "latent_misfit": (
        "The model does not fit: with the measurement errors put back, "
        "it implies a rank correlation of {implied:.3f}, and the data have {observed:.3f}. "
        "That gap is in the corrected slope too. "
        "Use anchor=True, or try logarithms, copula='auto', or other covariates."
    ),
    "cannot_tell_measure": (
        "The data cannot tell how large the measurement error is, "
        "and so cannot pin down these values. "
        "The sizes that they allow give {ranges:list3}. "
        "Report the intervals and not the estimates, or state the size with sd= or reliability=."
    ),
    "beyond_the_data": (
        "y= holds values of {name}, which runs only from {low:.4g} to {high:.4g} in the data. "
        "So the result at {points:list4} rests on the model's tails alone. "
        "Is y= on the same scale as the formula's outcome?"
    ),
    # Measures
    "undefined": "There is no estimate for {names:list5}. {reason}",
    "extrapolation": (
        "This extrapolates: {label} runs only from {ranges:list3}. Choose p within that{cure}."
    ),
    "percentile_slip": (
        "With percentiles=True, ranks run to 100, "
        "so {name}={value:g} is below the first percentile. "
        "Did you mean {meant:g}?"
    ),
    "coarse": (
        "{label} is coarse: {width:.0%} of the rows tie at rank {point:g}, "
        "so this value rests on the shape of the line. "
        "expected_rank_bounds() gives what the data alone allow."
    ),
    "same_variable": (
        "This holds {names:list3} fixed while {label} moves, which no real row does. "
        "For a curve, write functions of the rank, such as ns({label}, df=4), or use predict()."
    ),
    "falling_means": (
        "The bounds assume that the mean outcome rises from bin to bin, "
        "and in {groups:list4} it clearly falls. "
        "They do not hold there. "
        "For a relation that falls throughout, rank the regressor with increasing=False."
    ),
    "impossible_rank": (
        "The line gives {value:.3g}, which no rank can be. It fits poorly at that p."
    ),
    "thin_origins": (
        "Intervals and tests are unreliable in origins of fewer than {enough} rows: "
        "{origins:list4}. Use fewer bins."
    ),
    "coarse_cells": (
        "The ranks are within cells of about {size:.0f} rows, which is too few for {bins} bins. "
        "This measure leans toward independence, and is not debiased. "
        "Use fewer bins, or larger cells."
    ),
    "no_slope_fits": (
        "The Anderson-Rubin set is empty: no slope fits all the instruments. "
        "See overidentification()."
    ),
    "not_ranked": "Left out of the ranking, because they have no standard error: {names:list5}.",
}
NOTES = {
    "signal": (
        "sd is the standard deviation of the true values of {groups:,} groups around {target}. "
        "reliability is the share of the estimates' variance that is not noise."
    ),
    "empirical_bayes": (
        "The estimates are pulled toward {target}. The true values have a standard deviation of "
        "{sd:.3g} around that, so the median group keeps {share:.0%} of its distance. "
        "The intervals cover on average over the groups, and not for each on its own."
    ),
    "left_out_of_signal": (
        "These have no standard error, or one of zero, and so are left out: {names:list5}."
    ),
    "taken_as_known": (
        "The numbers behind {calls:list4} come from this sample, but are taken as known: "
        "the standard errors leave out their sampling noise."
    ),
    "effects_alone": (
        "The formula has only fixed effects, so there are no coefficients. "
        "fixed_effects() gives the effects. "
        "For their standard errors, write C(g) in place of fe(g)."
    ),
    "exact_fit": (
        "The regressors give the outcome exactly, so the standard errors and tests mean nothing."
    ),
    "ties_matter": (
        "Ties matter: {name} is {values[0]:.4g}, {values[1]:.4g} and {values[2]:.4g} "
        "at omega = 0, 0.5 and 1, a range of more than its standard error. See tie_sensitivity()."
    ),
    "ties_unchecked": (
        "Many rows are tied, and they are ranked with omega = {omega:g}. "
        "tie_sensitivity() shows whether that choice matters."
    ),
    "shrunken": (
        "The corrected slope is nearer to zero than the observed one, "
        "though measurement errors weaken a slope. "
        "So the model's misfit, or chance, outweighs the correction. Try copula='auto'."
    ),
    "anchored_misfit": (
        "The model does not fit well. With the measurement errors put back, "
        "it implies a rank correlation of {implied:.3f}, and the data have {observed:.3f}. "
        "Anchoring keeps that gap out of the measures of ranks, but not out of the others. "
        "me() takes the noise as added, so give it incomes in logs, as in me(log(x))."
    ),
    "cannot_tell": (
        "The data cannot tell how large the measurement error is: "
        "the coefficient of {name} may be anything from {low:.2f} to {high:.2f}, "
        "and the estimate within that range comes mostly from a prior."
    ),
    "sensitivity": "sensitivity() gives the slope at each reliability: {slopes:list8}.",
    "tie_rule": (
        "Ties are ranked as in the fit, with omega = {omega:g}. "
        "Most software uses mid-ranks, which is omega = 0.5."
    ),
    "ties_spread": (
        "Ties are heavy. "
        "Tied rows are spread evenly over the bins that they span, on each side independently. "
        "That lowers the diagonal of the transition matrix."
    ),
    "ties_stay": (
        "Ties are heavy. "
        "Rows that are in the same category on both sides do not count as rising, "
        "whatever omega is."
    ),
    "bins_pooled": (
        "The mean outcome does not rise from every bin to the next, as the bounds assume. "
        "Neighbours that are out of order were pooled."
    ),
    "true_value": "95% interval for the true value (Imbens and Manski): {intervals:list20}.",
    "imputed_ranks": "{label} is the rank of a prediction. Its slope is not that of the true rank.",
    "groups_pooled": "The groups are pooled. For one group, fit it with subset=.",
    "between_not_split": (
        "The two parts of 'between' exist only with the same covariates on each side."
    ),
    "some_uncorrected": (
        "An estimate with infinite df needs no such correction, "
        "and keeps its large-sample standard error and its z test."
    ),
    "corrected": (
        "The standard errors are corrected for leverage, "
        "and each estimate has its own degrees of freedom (df), "
        "because large-sample intervals can be too short "
        "where few rows or clusters carry an estimate. "
        "small_sample=False gives the large-sample formula."
    ),
    "no_standard_errors": (
        "Each interval spans every size of measurement error that the data allow. "
        "So it has no standard error or z statistic. The p-value says whether it holds zero."
    ),
    "zero_error": (
        "A standard error of zero means that the sample shows no variation there, "
        "or that the value was assumed. "
        "It does not make the value certain."
    ),
    "imputed_share": (
        "The imputations differ, and that makes up a share of each variance: {shares:list4}."
    ),
    "widened": (
        "The usual standard error all but vanishes for {names:list4}, "
        "as it does for what ranking fixes, or for a share near 0 or 1. "
        "It is widened by a term of order 1/n."
    ),
}
PARTS = {
    "with_df": "{name} (df {df:.1f})",
    "value_range": "{name} from {low:.3g} to {high:.3g}",
    "beyond_design_df": " It gives every estimate the df of the whole survey.",
    "try_memory": " A fit by blocks cannot correct for small samples, but engine='memory' does.",
    "try_analytic": " inference='analytic' allows for it.",
    "origin_size": "origin {origin} of {group} ({size:.0f})",
    "rank_range": "{low:.2f} to {high:.2f} in {group}",
    "try_mid_ranks": ", or see what omega=0.5 does to the ties",
    "toward_zero": " toward zero, by roughly {share:.1%} of itself",
    "try_jackknife": " inference='jackknife' allows for it.",
    "try_anderson_rubin": " anderson_rubin() gives a set that is valid all the same.",
    "strength": "{name} (F = {value:.1f})",
    "try_available": (
        " They differ from the rest in {names:list3}, so dropping them shifts its ranks. "
        "ranks_from='available' keeps them in the ranking."
    ),
    "dropping_unchecked": (
        " A fit by blocks does not check whether they differ from the rest. "
        "If they do, ranks_from='available' keeps them in the ranking."
    ),
    "try_ranks_from": " To rank in a wider part of one table, use ranks_from= and subset=.",
    "interval": "{name}{ends[0]:.4g} to {ends[1]:.4g}",
    "at_reliability": "{slope:.2f} at {reliability:g}",
    "pairs": ". Cells of two rows give Kendall's tau, and cannot be corrected",
    "try_debias": ", or cr() with debias=True",
    "uniformity": (
        "The ranks {uniform:look|do NOT look} uniform (largest gap {gap:.3f}) "
        "and {unrelated:look unrelated|are RELATED} to the covariates "
        "(R-squared {explained:.3f}, by chance {chance:.3f})"
    ),
}


class Finding:
    """What a check found: the name of its message, and the facts that fill it in."""

    def __init__(self, kind: str, /, **facts: Any) -> None:
        self.kind = kind
        self.facts = facts

    def __str__(self) -> str:
        return _Words().format((WARNINGS | NOTES | PARTS)[self.kind], **self.facts)


class _Words(Formatter):
    """Fills in a template, with the additions that the module's docstring describes."""

    def format_field(self, value: Any, spec: str) -> str:
        if spec.startswith("list"):
            return listing(value, int(spec.removeprefix("list")))
        if spec.startswith("#"):
            return count(value, spec[1:])
        if "|" in spec:
            if_true, if_false = spec.split("|")
            return if_true if value else if_false
        return "" if value is None else format(value, spec)


def warnings_in(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Return the text of the findings that are warnings, in their order and without repeats."""
    return tuple(dict.fromkeys(str(finding) for finding in findings if finding.kind in WARNINGS))


def notes_in(findings: Iterable[Finding]) -> tuple[str, ...]:
    """Return the text of the findings that are notes, in their order and without repeats."""
    return tuple(dict.fromkeys(str(finding) for finding in findings if finding.kind in NOTES))
