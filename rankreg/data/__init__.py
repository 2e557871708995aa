"""Reads the columns of a table, and computes each expression of a formula in its rows.

Nothing here knows about models. Start reading at variables.py, which computes and checks all the
expressions of a fit. It reads columns through table.py, and walks each expression in evaluate.py.
values.py defines the kinds of value, levels.py and cells.py deal with categories, and functions.py
lists the functions that a formula can call.
"""
