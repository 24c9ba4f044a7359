"""Fitting a boundary model to labelled images: one trainer, and a recipe for each model."""
