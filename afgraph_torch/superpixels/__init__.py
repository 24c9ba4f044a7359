"""Over-segmenters: from a picture to its cells."""
