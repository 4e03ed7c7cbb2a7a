"""The bulk of the data on one scale, on bare arrays: its law, its departures from normal, its outliers."""
