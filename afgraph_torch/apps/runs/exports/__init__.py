"""What is made from a run's finished labels."""
