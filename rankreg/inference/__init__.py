"""The uncertainty of any statistic of the row weights. It knows no estimator by name.

Start with `uncertainty_of`, in pipeline.py. It lists every step from a statistic to an
`Uncertainty`, which is plain data (uncertainty.py). Everything that a user then asks for is a
function of that: intervals.py, wald.py, combining.py and stored.py.
"""
