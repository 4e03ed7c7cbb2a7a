"""From one subset to the next: selection, bands and the record."""
