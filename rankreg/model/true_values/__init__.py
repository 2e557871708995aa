"""Corrects a regression for measurement error, by running it on a table of true values.

A formula with me() is first fitted as if each me() were r(). That gives an ordinary `RankedModel`,
from which every measure takes its labels and its checks. Start reading at `correction.corrected`,
which then adds the correction in four steps:

1. `roles` decides which variables are modelled, and which are taken as given.
2. `variable` reads each modelled variable, and rankreg.measurement_error fits the model.
3. `table` simulates that model as a second `RankedModel`, with the same columns and groups.
4. `distributions` holds the ranks of both, under any weights, and joins their estimates.
"""
