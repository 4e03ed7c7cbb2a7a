"""Least squares on a subset that units join and leave, and the likelihood of λ."""
