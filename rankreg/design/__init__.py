"""The outcome and the regressors, as functions of the ranks."""
