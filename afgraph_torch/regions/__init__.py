"""What is done with finished segments: pooling, region graphs and classes."""
