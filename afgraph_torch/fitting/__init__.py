"""Fitting the boundary model to labelled pictures."""
