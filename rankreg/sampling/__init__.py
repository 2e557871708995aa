"""The rows that a fit uses, their weights and clusters, and how to sum over them or draw them."""
