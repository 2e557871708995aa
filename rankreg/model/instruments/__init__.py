"""What a model with instruments adds: its first stages, and their strength.

Start with strength.py, which sorts the columns into endogenous regressors and excluded instruments.
"""
