"""Pictures of results.

Start at `fit_plots.py`, which computes what each picture of a fit shows. `drawing.py` turns tables
into pictures with matplotlib.
"""
