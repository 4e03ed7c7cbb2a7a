"""The compiled fitting loop, and the start, search and replay that call it."""
