"""Every method of a Fit either works for a kind of fit, or says why it does not apply."""

import inspect
import io
from functools import cache, partial

import pandas as pd
import pytest
from matplotlib import pyplot

from rankreg import Fit, FormulaError, datasets, explain, fit

FORMULAS = {
    "ols": "child ~ 0 + canton",
    "ranks": "r(child) ~ r(father):sex",
    "bins": "r(child) ~ r(educ)",
    "iv": "r(child) ~ [r(father) ~ educ + I(educ^2)] + sex + fe(canton)",
    "cr": "cr(child) ~ cr(father):sex | educ + sex",
    "me": "r(log(child)) ~ me(log(father), sd=0.2) | educ",
    "pooled": "income ~ r(father):sex",
}
# Which method applies to which of those fits. This is stated here, and not asked of the library,
# so that a method that wrongly refuses (or wrongly answers) fails its test.
TABLE = """
method                 ols  ranks  bins  iv   cr   me  pooled
anderson_rubin         no   no     no    yes  no   no  no
binned_means           no   yes    yes   yes  yes  yes yes
coef                   yes  yes    yes   yes  yes  yes yes
combine                yes  yes    yes   yes  yes  yes yes
compare_errors         yes  yes    yes   yes  yes  no  yes
concentration_index    no   no     no    no   no   no  yes
conditional_cdf        no   no     no    no   no   yes no
conditional_quantile   no   no     no    no   no   yes no
confint                yes  yes    yes   yes  yes  yes yes
decompose              no   no     no    no   yes  yes no
df                     yes  yes    yes   yes  yes  yes yes
expected_rank          no   yes    yes   yes  yes  yes yes
expected_rank_bounds   no   no     yes   no   no   no  no
first_stage            no   no     no    yes  no   no  no
fitted                 yes  yes    yes   yes  yes  no  no
fixed_effects          no   no     no    yes  no   no  no
from_values            yes  yes    yes   yes  yes  yes yes
influence              yes  yes    yes   yes  yes  no  no
model_matrix           yes  yes    yes   yes  yes  no  no
observed               no   no     no    no   no   yes no
overidentification     no   no     no    yes  no   no  no
parameters             no   no     no    no   no   yes no
plot                   yes  yes    yes   yes  yes  yes yes
predict                yes  yes    yes   yes  yes  no  yes
quantile_coefficients  no   no     no    no   no   yes no
rank_sets              yes  yes    no    no   yes  no  yes
ranks                  yes  yes    yes   yes  yes  no  no
resid                  yes  yes    yes   yes  yes  no  no
save                   yes  yes    yes   yes  yes  yes yes
se                     yes  yes    yes   yes  yes  yes yes
sensitivity            no   no     no    no   no   yes no
shorrocks              no   yes    yes   yes  yes  yes yes
shrink                 no   no     no    no   no   no  no
signal                 no   no     no    no   no   no  no
slopes                 no   yes    yes   yes  yes  yes yes
spearman               no   yes    yes   yes  yes  yes yes
summary                yes  yes    yes   yes  yes  yes yes
test                   yes  yes    yes   yes  yes  yes yes
tidy                   yes  yes    yes   yes  yes  yes yes
tie_sensitivity        no   yes    yes   yes  yes  no  yes
transition_matrix      no   yes    yes   yes  yes  yes yes
update                 yes  yes    yes   yes  yes  yes yes
upward_mobility        no   yes    yes   yes  yes  yes yes
vcov                   yes  yes    yes   yes  yes  yes yes
"""
APPLIES = pd.read_csv(io.StringIO(TABLE), sep=r"\s+", index_col="method") == "yes"
ARGUMENTS = {
    "binned_means": (4,),
    "conditional_cdf": (4, 4),
    "conditional_quantile": (0.5, 4),
    "expected_rank": (0.25,),
    "expected_rank_bounds": (0, 0.5),
    "predict": (datasets.mobility(3),),
    "save": ("result.json",),
    "sensitivity": ([0.9, 0.8],),
    "test": ("all are equal",),
}


@cache
def fitted(kind):
    inference = explain(FORMULAS[kind]).inference
    data = datasets.mobility(600)
    survey = {}
    if kind == "pooled":  # a stratified sample with plausible values
        data = data.assign(income1=data.child, income2=data.child + data.educ)
        survey = {"plausible_values": {"income": "income?"}, "strata": "canton"}
    return fit(FORMULAS[kind], data, reps=20, inference=inference, **survey)


def arguments_of(method, model):
    if method == "combine":
        return (f"2 * [{model.coef().index[-1]}]",)
    return ARGUMENTS.get(method, ())


def test_the_table_has_every_method():
    methods = [name for name, _ in inspect.getmembers(Fit, inspect.isfunction) if name[0] != "_"]
    assert list(APPLIES.index) == methods


@pytest.mark.parametrize("method", APPLIES.index)
@pytest.mark.parametrize("kind", FORMULAS)
def test_a_method_works_or_says_why_not(kind, method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call = getattr(fitted(kind), method)
    if method == "from_values":
        call = partial(call, [1, 2], se=[1, 1])
    arguments = arguments_of(method, fitted(kind))
    if APPLIES.loc[method, kind]:
        text = repr(call(*arguments))
        pyplot.close("all")
        assert not {"nan", "na"} & set(text.lower().split())
    else:
        with pytest.raises(FormulaError, match=r"appl|need|mean nothing|the bounds are for"):
            call(*arguments)
