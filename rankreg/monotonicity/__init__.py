"""The test of stochastic monotonicity (Lee, Linton and Whang).

The null hypothesis is that the whole distribution of an outcome Y shifts upward as a regressor X
rises. The test looks at a grid of values of X. In a window around each grid point, and for each
value y, it compares all pairs of rows: does the row with the higher X fall at or below y more
often? The statistic is the largest such violation, in standard errors.

Start at `monotonicity_test` in `api.py`. It uses `prepare.py` to choose the rows and groups,
`windows.py` for the grid and bandwidths, `process.py` and `kernels.py` for the statistic, and
`null.py` and `bootstrap.py` for its distribution. Equation numbers are those of the paper.
"""
