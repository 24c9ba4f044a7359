"""Named classes for every pixel, learned from a few scribbles."""
