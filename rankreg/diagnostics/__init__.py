"""Every check that ends in a warning or a note. Checks yield findings; `wording` words them."""
