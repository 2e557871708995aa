"""Estimators: from a design and row weights to coefficients, and their derivatives."""
