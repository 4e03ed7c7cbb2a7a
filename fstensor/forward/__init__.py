"""The forward search on plain arrays: its starts, its steps, its record and the replay of that record."""
