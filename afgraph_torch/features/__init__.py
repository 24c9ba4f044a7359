"""Feature stages: what describes a pixel, and its means over cells, superpixels and segments."""
