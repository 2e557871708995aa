"""Confidence sets for the ranks of populations (Mogstad, Romano, Shaikh and Wilhelm)."""
