"""From the names in `Options` to the pieces that they stand for."""

from ..presets import GraphName, Options
from .cosine import CosineGraph
from .kernels import GaussianKernel, LinearKernel, PolynomialKernel
from .ksc import KSCGraph
from .l0 import l0_graph
from .l1 import l1_graph
from .l2 import l2_graph
from .low_rank import low_rank_graph
from .nodes import Graph, Selector
from .selection import SELECTORS

GRAPHS: dict[GraphName, Graph] = {
    "l0": l0_graph,
    "l1": l1_graph,
    "l2": l2_graph,
    "lrr": low_rank_graph,
}


def make_selector(options: Options) -> Selector:
    return SELECTORS[options.selector] if isinstance(options.selector, str) else options.selector


def make_graph(options: Options) -> Graph | None:
    if options.graph == "ksc":
        graph = KSCGraph(_make_kernel(options), options.alpha, options.beta, options.qp == "newton")
        return graph.requires_grad_(options.learnable)
    if options.graph == "cosine":
        return CosineGraph(options.affinity_scale).requires_grad_(options.learnable)
    return GRAPHS[options.graph] if isinstance(options.graph, str) else options.graph


def _make_kernel(options: Options) -> LinearKernel | PolynomialKernel | GaussianKernel:
    if options.kernel == "gaussian":
        return GaussianKernel(options.kernel_width)
    if options.kernel == "polynomial":
        return PolynomialKernel(options.kernel_offset, options.kernel_degree)
    return LinearKernel()
