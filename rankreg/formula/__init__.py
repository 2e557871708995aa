"""Turns the text of a formula into a syntax tree, and its right side into a list of terms.

Nothing here sees any data. Start reading at tree.py, which defines the nodes. parser.py builds them
by the grammar in grammar/formula.lark, and terms.py expands a * b and the like. A "marker" is one
of r(), cr() and me(), which mark a variable that enters through its rank.
"""
