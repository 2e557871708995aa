"""The rows that a fit uses, and the design by which they were sampled.

This package alone knows what weights, frequencies and clusters mean for uncertainty. It turns
influences into a covariance, counts degrees of freedom, and draws the weights of a bootstrap or a
jackknife. A new design, such as strata, belongs here.

Start with `Sampling`, in sampling.py. rows.py builds one from the table and the options, and
resampling.py draws other weights for the same rows.
"""
