"""Running over whole data sets: sources, records, restarts, ranks and reports."""
