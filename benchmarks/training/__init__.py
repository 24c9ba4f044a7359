"""The graph in a training loop."""
