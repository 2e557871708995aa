"""Rank stages: which rows each marker ranks against, its ranks, and its correction."""
