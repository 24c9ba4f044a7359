"""Batched, masked solvers that know nothing of images."""
