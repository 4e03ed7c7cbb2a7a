"""Sizes past which fstensor refuses at once. docs/limits.md explains each."""

FILE_BYTES = 2 * 2**30
COLUMNS = 10_000
FACTOR_LEVELS = 500
TERMS = 1_000
RESPONSES = 200
REPLICATES = 10_000_000
RANDOM_STARTS = 100_000
ELEMENTAL_SUBSETS = 1_000_000
DENSE_BYTES = 4 * 2**30
