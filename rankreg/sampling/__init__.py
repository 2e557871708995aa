"""The rows that a fit uses, and the design by which they were sampled.

This package alone knows what weights, frequencies, clusters, strata and replicate weights mean for
uncertainty. It turns influences into a covariance, counts degrees of freedom, and gives the weights
of a bootstrap, a jackknife or a replicate.

Start with `Sampling`, in sampling.py. rows.py builds one from the table and the options, with the
help of units.py. strata.py and replicates.py hold the two kinds of survey, and resampling.py gives
other weights for the same rows.
"""
