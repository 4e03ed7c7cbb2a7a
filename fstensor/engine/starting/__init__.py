"""Robust first subsets."""
