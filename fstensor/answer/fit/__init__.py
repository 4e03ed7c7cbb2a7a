"""The fitted model as the user gets it."""
