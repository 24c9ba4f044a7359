"""Running over whole data sets: sources, records, restarts and ranks."""
