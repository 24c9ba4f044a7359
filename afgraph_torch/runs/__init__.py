"""Whole data sets from files to files: sources, records, restarts, ranks and exports."""
