"""Questions asked of a Dataset: history, envelopes, outliers, the recommendation."""
