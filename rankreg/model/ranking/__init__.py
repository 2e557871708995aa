"""Builds a formula's rank stages from the data, one for each marker such as r(x) or cr(x).

Start with markers.py, which decides the rows that each marker ranks. building.py ranks one variable
in those rows, and reference.py ranks it against a second sample.
"""
