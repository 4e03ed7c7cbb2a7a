"""Questions asked of a Dataset: histories, envelopes and p-values."""
