"""The boundary model of the `contour` preset: a small network on colour and texture cues."""
