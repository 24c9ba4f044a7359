"""The boundary model of the `objects` preset, which is local and so can work in tiles."""
