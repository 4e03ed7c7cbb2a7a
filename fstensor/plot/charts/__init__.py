"""What each figure shows, as marks. Nothing here imports a plotting library."""
