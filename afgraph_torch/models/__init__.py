"""The learned boundary models, one folder each, and the layers that they share."""
