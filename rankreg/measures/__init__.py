"""What a fit can report: its coefficients, expected ranks, transition matrices, and so on.

Each module builds one measure, or a family of them, from a fitted model. A measure is a statistic
together with the labels of its values. Its standard errors are added later, in `results`.

Start with `definition.py`, which says what a measure is, and then read `spearman.py` as an example.
Two modules serve the others: `pairs.py` finds the two ranks that a measure relates, and
`origins.py` averages within bins of the regressor's rank.
"""
