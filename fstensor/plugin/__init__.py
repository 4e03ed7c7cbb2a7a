"""The monitor contract and the registry."""
