"""Classes that the segments of a whole data set share."""
