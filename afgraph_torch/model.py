"""AF-graph: Algorithm 4 of Zhang, Liu, He, Pan and Guo (2021)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .contour.model import SHIPPED_WEIGHTS, BoundaryModel
from .embedding import Embedding, checked_cut
from .graphs.adjacency import GaussianAdjacency, ReconstructionAdjacency
from .graphs.features import cell_colours, cell_features, describe_nodes
from .graphs.fusion import Edges, affinity_edges, fuse, prune, select_affinity_nodes, without_chosen
from .graphs.nodes import Nodes
from .graphs.registry import make_graph, make_selector
from .inputs import Inputs, Sample
from .partition.evidence import Evidence, learned_evidence, plain_evidence
from .partition.solution import Solution
from .partition.tcut import N_VECTORS, transfer_cut
from .presets import Options, resolve
from .runtime import Batcher, check_device, eager, full_precision, in_order
from .superpixels.batch import CellBatch
from .superpixels.container import Superpixels

Result = TypeVar("Result")


def segment(
    images: Any,
    n_segments: int | None = None,
    *,
    preset: str = "paper",
    device: torch.device | str | None = None,
    mask: Any = None,
    features: Any = None,
    superpixels: Superpixels | None = None,
    **options: Any,
) -> Any:
    """Segment one image, a `(B, C, H, W)` stack or a list. See `AFGraph` and its `forward`."""
    model = AFGraph(preset, device=device, **options)
    return model(images, n_segments, mask=mask, features=features, superpixels=superpixels)


class AFGraph(nn.Module):
    """Unsupervised segmentation by an affinity fusion graph.

    Args:
        preset: "paper", "fast", "contour", or a baseline: "sas", "l0", "gl" or "aasp".
        device: where to work. Without one, and until moved, the module follows its input.
        options: changes to the preset, such as `seed` or `kernel`; see docs/options.md.
    """

    _anchor: Tensor

    def __init__(
        self, preset: str = "paper", *, device: torch.device | str | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.preset, self.options = preset, resolve(preset, options)
        self.adjacency = _make_adjacency(self.options)
        self.selector, self.graph = make_selector(self.options), make_graph(self.options)
        for piece in (self.adjacency, self.graph if self.options.graph == "ksc" else None):
            if isinstance(piece, nn.Module):  # a user's own modules are left as they are
                piece.requires_grad_(self.options.learnable)
        if isinstance(self.adjacency, BoundaryModel):
            self.adjacency.merges.requires_grad_(False)  # it makes only discrete choices
        self.register_buffer("_anchor", torch.zeros(1), persistent=False)
        self._placed = device is not None
        if device is not None:
            self.to(check_device(device))

    @eager
    def forward(
        self,
        images: Any,
        n_segments: int | None = None,
        *,
        mask: Any = None,
        features: Any = None,
        superpixels: Superpixels | None = None,
    ) -> Any:
        """`(H, W)` int64 labels, numbered by falling area; `(B, H, W)` or a list for several.

        Args:
            images: a path, a PIL image, an `(H, W[, C])` array or a `([C, ]H, W)` tensor, as
                uint8, uint16 or float in [0, 1]; a `(B, C, H, W)` tensor; or a list.
            n_segments: k; by default it is chosen for each image.
            mask: `(H, W)` for each image or for all; False leaves a pixel out, with the label -1.
            features: `(C, h, w)` an image, of any resolution, to use in place of Lab.
            superpixels: from `oversegment`, to skip that step.
        """
        k, _ = checked_cut(n_segments)
        inputs = Inputs(images, mask, features, superpixels)
        with torch.no_grad():
            parts = self._run(
                inputs, lambda solved: solved.labels(solved.counts(k)), transient=True
            )
            return inputs.layout.arrange([labels.clone() for part in parts for labels in part])

    @eager
    def oversegment(self, images: Any, *, mask: Any = None) -> Superpixels:
        """The superpixels of `images`, computed on the CPU and left there."""
        inputs = Inputs(images, mask)
        with torch.no_grad():
            samples = inputs.samples(self.options, self._workers(), 1)
            return Superpixels((sample.cells for sample in samples), inputs.layout)

    @eager
    def embed(
        self,
        images: Any,
        superpixels: Superpixels | None = None,
        *,
        mask: Any = None,
        features: Any = None,
    ) -> Embedding:
        """Solve once, for hard and soft cuts at any k. The arguments are those of `forward`."""
        inputs = Inputs(images, mask, features, superpixels)
        learning = inputs.requires_grad or any(each.requires_grad for each in self.parameters())
        foreign = callable(self.options.graph)  # it may close over tensors that we cannot see
        with torch.set_grad_enabled(torch.is_grad_enabled() and (learning or foreign)):
            return Embedding(self._run(inputs, lambda solved: solved), inputs.layout)

    def _solve(self, samples: Sequence[Sample], device: torch.device) -> Solution:
        """Algorithm 4, from the superpixels to the eigenvectors, for one batch."""
        options = self.options
        cells = CellBatch([each.cells for each in samples], device, _dtype(samples))
        colours = cell_colours([each.picture.rgb for each in samples], cells)
        given = [each.features for each in samples if each.features is not None]
        nodes = describe_nodes(
            cell_features(given, cells) if given else colours, cells, options.seed
        )

        adjacency, evidence = self._adjacency(samples, colours, nodes, cells)
        edges = []
        if self.graph is not None:
            chosen = select_affinity_nodes(self.selector, nodes, cells.size)
            edges = affinity_edges(self.graph, nodes, chosen, options.neighbours)
            if options.fusion == "replace":
                adjacency = without_chosen(adjacency, chosen)
        graph = fuse([adjacency, *edges], cells)
        eigenvalues, vectors = transfer_cut(graph, cells, options.pixel_weight, N_VECTORS)
        return Solution(cells, eigenvalues, vectors, evidence, options)

    def _adjacency(
        self, samples: Sequence[Sample], colours: Tensor, nodes: Nodes, cells: CellBatch
    ) -> tuple[Edges, Evidence]:
        if isinstance(self.adjacency, BoundaryModel):
            pictures = [each.picture for each in samples]
            found = self.adjacency(pictures, colours, nodes, cells, self.options.working_pixels)
            weights = found.weights
            evidence = learned_evidence(found, colours, cells, self.adjacency.merges)
        else:
            weights = colours.new_zeros(cells.edges.shape[1])
            weights = weights if self.adjacency is None else self.adjacency(nodes, cells)
            evidence = plain_evidence(weights)
        edges = Edges(cells.edges, weights)
        return prune(edges, cells.size) if self.options.prune_adjacency else edges, evidence

    def _run(
        self, inputs: Inputs, finish: Callable[[Solution], Result], transient: bool = False
    ) -> Iterator[Result]:
        """Solve batch after batch, while the superpixels of later images are computed.

        If `transient`, nothing outlives `finish`, and inference mode may spare its bookkeeping.
        """
        device = self._anchor.device if self._placed else inputs.device
        learning = torch.is_grad_enabled()
        batcher, workers = Batcher(device, self.options.batch_size), self._workers()

        def solve(samples: Sequence[Sample]) -> Result:
            mode = torch.inference_mode() if transient else torch.set_grad_enabled(learning)
            with mode, full_precision(device):
                return finish(self._solve(samples, device))

        threaded = len(inputs) > 1 and not learning
        if threaded and batcher.size == 1 and device.type == inputs.device.type == "cpu":
            # With no batches to fill, a thread takes an image all the way while it is in cache.
            whole = torch.no_grad()(lambda index: solve([inputs.sample(index, self.options)]))
            return in_order(whole, range(len(inputs)), workers, ahead=workers)
        samples = inputs.samples(self.options, workers, batcher.size)
        return batcher.run(solve, samples, workers if threaded else 0)

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        """Every `.to()` and `.cuda()` comes through here, a parent module's too."""
        moved = super()._apply(*args, **kwargs)
        self._placed |= self._anchor.device.type != "cpu"
        return moved

    def _workers(self) -> int:
        return self.options.workers or torch.get_num_threads()

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}"


def _make_adjacency(options: Options) -> nn.Module | None:
    if options.adjacency == "contour":
        return BoundaryModel().load(options.weights or SHIPPED_WEIGHTS)
    if options.adjacency == "gaussian":
        return GaussianAdjacency(options.affinity_scale)
    return ReconstructionAdjacency() if options.adjacency else None


def _dtype(samples: Sequence[Sample]) -> torch.dtype:
    tensors = (each for sample in samples for each in (sample.picture.rgb, sample.features))
    double = any(each is not None and each.dtype == torch.float64 for each in tensors)
    return torch.float64 if double else torch.float32
