"""Features, node selection, the graphs and their fusion.

A graph or a selector of your own is any callable that takes `Nodes`.
"""

from .nodes import Graph, Nodes, Selector

__all__ = ["Graph", "Nodes", "Selector"]
