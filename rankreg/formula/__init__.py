"""Text to syntax tree, and the algebra of terms. Knows no data."""
