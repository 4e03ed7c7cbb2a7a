"""The model as data, from which new rows get the same columns as the rows that were searched."""
