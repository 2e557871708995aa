"""What users get back: estimates with their uncertainty, and the ways to show them."""
