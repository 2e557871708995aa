"""Plan and table to arrays: which rows are used, and what each expression is worth in them."""
