"""Over-segmenters: from an image to its cells."""
