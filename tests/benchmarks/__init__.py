"""`make bench`: times and memory, side by side with the baselines. Nothing here is a test."""
