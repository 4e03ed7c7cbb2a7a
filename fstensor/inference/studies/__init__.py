"""Many replicates and many analyses: joining, growing, sweeping and querying them."""
