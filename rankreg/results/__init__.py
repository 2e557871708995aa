"""What users get back: estimates with their uncertainty, and the ways to show and keep them.

Start at `estimates.py`, which has the one type for numbers with uncertainty. `fit.py` adds a thin
method for each measure, and `estimation.py` turns a model and a measure into estimates.
`compare.py`, `loading.py` and `rank_sets.py` hold the other public functions.

The subpackages `tables`, `plots` and `storage` lay results out, draw them and write them. They
never import `Estimates`, so that it can import them.
"""
