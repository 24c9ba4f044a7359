"""Scoring a method on a data set: the protocols, the run, and its reports."""
