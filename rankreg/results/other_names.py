"""What to tell someone who asks a result for a member by the name that statsmodels gives it."""

OUR_NAMES = {
    "params": ".coef()",
    "bse": ".se()",
    "tvalues": '.tidy()["statistic"]',
    "pvalues": '.tidy()["p_value"]',
    "conf_int": ".confint()",
    "cov_params": ".vcov()",
    "df_resid": ".df()",
    "rsquared": ".r_squared",
    "fittedvalues": ".fitted()",
    "get_prediction": '.predict(new, interval="confidence")',
    "get_influence": ".influence()",
    "get_robustcov_results": '.update(cluster="...")',
    "summary_frame": ".tidy()",
    "summary2": ".summary()",
    **dict.fromkeys(["t_test", "f_test", "wald_test"], '.test("a = b")'),
}
