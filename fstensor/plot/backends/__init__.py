"""Drawing marks. Each module imports its own plotting library, so import only the one needed."""
