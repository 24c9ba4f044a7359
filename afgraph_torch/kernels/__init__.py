"""What the compiled CPU code shares: its set-up, vectors, disjoint sets, labels and distances."""
