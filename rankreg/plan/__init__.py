"""Turns a formula and its options into a Plan, which says everything that a fit will do.

Every rule that can be checked without looking at a row of the data lives here. Start reading at
`compile_plan` in compile.py. specification.py lists what a plan holds, and description.py puts a
plan into words.
"""
