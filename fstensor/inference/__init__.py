"""What is read from a search or a study: histories, envelopes, p-values and outliers."""
