"""Labels that last along a stack: through time, or through the slices of a volume."""
