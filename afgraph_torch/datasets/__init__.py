"""Labelled data sets, read from their archives' own layouts. Nothing is downloaded."""

from .benchmarks import BSD300, BSDS500, MSRC
from .folder import LabelledFolder

__all__ = ["BSD300", "BSDS500", "MSRC", "LabelledFolder"]
