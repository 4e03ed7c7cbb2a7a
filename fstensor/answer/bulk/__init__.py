"""The bulk of the data on one scale, on bare arrays: its law, how it departs from normal, and who is outside."""
