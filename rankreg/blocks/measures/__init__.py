"""The measures that a fit by blocks has. Each is its ordinary `Measure`, with other sums.

The ordinary definition is built on the outline, which checks the arguments and gives the labels.
The modules here replace all that it computed from those few rows.
"""
