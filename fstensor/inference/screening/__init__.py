"""A search for each group of a table."""
