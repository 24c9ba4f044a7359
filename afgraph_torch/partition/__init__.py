"""Tcut, hard and soft cuts, the hierarchy, and the choice of k."""
