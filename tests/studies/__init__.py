"""Long, seeded simulations. `python -m tests.studies --help` lists them."""
