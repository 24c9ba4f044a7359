"""What `afgraph benchmark` measures, and how it reports it."""
