"""What is made from a run's labels: one file for each format."""
