"""Confidence sets for the ranks of populations (Mogstad, Romano, Shaikh and Wilhelm).

A population is one of the things that are ranked, such as a region or a party, and has one
estimate. All pairs of populations are tested for a difference. A population's rank is then bounded
by how many others are significantly ahead of it, and how many behind.

Start with `bounds.py`, which turns rejections into bounds. The tests are in `gaussian.py`, for
asymptotically normal estimates, and `multinomial.py`, for counts. `inputs.py` checks the arguments,
and `ranking.py` has `irank` and `frank`. The public `csranks` and its relatives, which put these
parts together, are in the package `results`.
"""
