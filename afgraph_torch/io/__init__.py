"""From bytes to rasters and back: the formats, their names, and writing them safely."""
