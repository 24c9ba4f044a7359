"""Sizes, shapes and intensities of segments, and the paths of linked ones."""
