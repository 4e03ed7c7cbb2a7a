"""The choice of λ: its likelihood on the bulk, and the plainest value that this allows."""
