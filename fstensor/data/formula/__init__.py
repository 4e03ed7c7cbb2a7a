"""A formula and the columns that it names, to a design matrix."""
