"""Least squares on a subset that changes one unit at a time."""
