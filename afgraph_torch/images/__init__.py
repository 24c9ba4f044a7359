"""Reading, checking and resizing pictures; writing labels and overlays."""
