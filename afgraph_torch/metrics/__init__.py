"""Scores of a segmentation against ground truth."""

from .boundaries import evaluate_boundaries
from .objects import evaluate_objects
from .regions import evaluate

__all__ = ["evaluate", "evaluate_boundaries", "evaluate_objects"]
