"""The Box–Cox and Yeo–Johnson transformations, on plain arrays."""
