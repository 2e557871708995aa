"""Small helpers that know nothing about regressions, and that any package may import.

Each module stands alone. Start with `arrays.py`, whose type names appear in every signature, and
`checks.py`, which validates the arguments of public functions.
"""
