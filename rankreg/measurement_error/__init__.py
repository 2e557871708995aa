"""The model of the true values behind me() formulas.

It follows Callaway, Li and Murtazashvili (2024), which the modules call "the paper". Each observed
value is a true value plus an independent error. A *side* is a variable that is modelled, and there
are one or two. Its *margin* is the distribution of its true value given the covariates, with that
of its error. A copula joins two margins. docs/reference/measurement-error.md states the model
and its priors.

Start reading at `joint.estimate`, which runs these steps:

1. `side` prepares each variable, with the help of `repeats` and `life_cycle`.
2. `size` estimates how large each error is, unless the formula says so.
3. `likelihood` fits each margin (`margin`, `noise`). Its parts are `specification`, `curves` and
   `density`. With method="em", `em` goes on from that fit, by `quantile_regression`.
4. `copula_fit` fits one of the `copulas` to the two margins, in each group.

The result is a `joint.Latent`. `simulation` draws a table of true values from it, on which the
ordinary estimators run (see rankreg.model.true_values). `anchoring` ties their results to the data.
"""
