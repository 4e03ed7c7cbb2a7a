"""Many replicates and many analyses: joining, growing, sweeping and querying them."""

from fstensor.inference import bands, bulk  # noqa: F401
