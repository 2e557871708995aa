"""The uncertainty of any statistic of the row weights. It knows no estimator by name.

Start with `uncertainty_of`, in pipeline.py. It lists every step from a statistic to an
`Uncertainty`, which is plain data (uncertainty.py). Everything that a user then asks for is a
function of that: intervals.py, wald.py, combining.py and stored.py.

These terms recur throughout the package.

    contrast    A matrix with a column for each estimate. Each of its rows is one linear
                combination of the estimates. "A contrast" can also mean one such row.
    gradients   The same layout, for the derivatives of functions of the estimates.
    H1          The part of a row's influence that it would have if the ranks were known.
                H2 and H3 are the corrections for estimating them (statistic.py).
    unit        What was sampled independently: a cluster or, without clusters, an observation.
    one-way     With at most one dimension of clusters.
    score       A unit's summed influence, scaled so that squared scores add up to a variance.
    errors      As a variable, an `Uncertainty`.
    df          Degrees of freedom. Infinity stands for the normal or chi-squared distribution.
    level       The coverage of an interval, such as 0.95. A level of fe() is one of its groups.

A shape such as "estimates by rows" names the first axis of an array, and then the second.
"""
