"""Estimators, which turn a design and row weights into coefficients and their derivatives.

Start with linear.py, which says what every fit offers, and then read least_squares.py. two_stage.py
adds instruments. pair_slope.py holds the slope between two conditional ranks, which is a function
of the means in moments.py, and small_cells.py corrects those means for small cells.

The terms "partial", H1, H2 and H3 are defined in rankreg/statistic.py.
"""
