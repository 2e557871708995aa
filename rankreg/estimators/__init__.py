"""Arrays and weights in, numbers out."""
