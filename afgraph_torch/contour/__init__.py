"""The learned boundary model of the `contour` preset."""
