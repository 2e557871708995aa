"""Builds the outcome and the regressors of a fit, as functions of the ranks.

The ranks change in every bootstrap draw, so a design keeps them apart from the columns that stay
fixed. Start reading at design.py, which defines that form, and then at `Layout.of` in layout.py,
which builds it from a plan and the data. matrix.py turns terms into columns, and absorption.py
takes fixed effects out of them.
"""
