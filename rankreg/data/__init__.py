"""Tables, and the value of each expression in their rows. Knows no model."""
