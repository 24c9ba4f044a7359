"""Solve once, cut many times."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast, overload

import torch
from torch import Tensor

from ..engine.compiling import eager
from ..engine.devices import CPU
from ..engine.precision import full_precision
from ..engine.threads import lazy, thread_pool
from ..engine.transfers import move_all
from ..images.arrays import as_tensor
from ..images.layout import Layout
from ..partition.cut_loss import normalized_cuts
from ..partition.graph_files import read_graphs, write_graphs
from ..partition.image_graph import ImageGraph, move_graphs, split_graph
from ..partition.labelling import paint
from ..partition.markers import MarkedCut
from ..partition.refinement import Refinement
from ..partition.solution import Solution
from ..partition.tcut import N_VECTORS
from ..presets import check_choice, check_count, check_number
from ..wording import counted
from .checks import check_maps, check_probabilities, checked_cut, checked_weights, marker_values
from .fusion_graph import FusionGraph, batch_graph, joined
from .hierarchy import Hierarchy
from .hints import Maps, Result
from .proposals import Proposals
from .refining import refined_in_blocks
from .solved import _Solved
from .stacking import batched, check_alike, chosen_places


class Embedding(_Solved[Result]):
    """The graph that `AFGraph.embed` returns. Its eigenvectors are solved for at first use.

    Shapes are given for one image. A stack adds a leading B, and a list gives a list. It has a
    length and can be indexed, so graphs can be computed once, and then stacked in any order.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> image = torch.rand(3, 48, 64, requires_grad=True)
        >>> embedding = af.AFGraph().embed(image)
        >>> soft = embedding.soft(3)
        >>> soft.argmax(0).equal(embedding.cut(3))
        True
        >>> soft[0].mean().backward()
        >>> image.grad.shape
        torch.Size([3, 48, 64])
    """

    # An embedding starts with its batches or with its images' graphs, and derives the other.
    _starts_with_graphs = False

    @lazy
    def _parts(self) -> tuple[Solution, ...]:
        return batched(self._graphs, self._device)

    @lazy
    def _graphs(self) -> list[ImageGraph]:
        self._solve_eigenvectors(for_trees_only=True)
        graphs = []
        for part in self._parts:
            with full_precision(part.cells.device), torch.inference_mode(False):
                graphs += split_graph(part.graph, part.partitioner.options)
        return graphs

    @staticmethod
    def _of(graphs: list[ImageGraph], layout: Layout, device: torch.device) -> "Embedding[Any]":
        embedding = Embedding.__new__(Embedding)
        embedding._graphs, embedding._starts_with_graphs = graphs, True
        embedding._layout, embedding._device = layout, device
        return embedding

    def __getstate__(self) -> dict[str, Any]:
        derived = "_parts" if self._starts_with_graphs else "_graphs"
        return {name: value for name, value in super().__getstate__().items() if name != derived}

    def __len__(self) -> int:
        if self._starts_with_graphs:
            return len(self._graphs)
        return sum(len(part.places) for part in self._parts)

    @overload
    def __getitem__(self, index: int) -> "Embedding[Tensor]": ...
    @overload
    def __getitem__(self, index: slice | Sequence[int] | Tensor) -> "Embedding[Result]": ...
    @eager
    def __getitem__(self, index: Any) -> "Embedding[Any]":
        """Take one image's graph; or those of a slice, of a list of places or of a mask."""
        places = chosen_places(index, len(self))
        if isinstance(places, int):
            return self._of([self._graphs[places]], Layout.SINGLE, self._device)
        layout = Layout.STACKED if places and self._layout is not Layout.LIST else Layout.LIST
        return self._of([self._graphs[place] for place in places], layout, self._device)

    def __iter__(self) -> "Iterator[Embedding[Tensor]]":
        return (self[place] for place in range(len(self)))

    def __repr__(self) -> str:
        return f"Embedding({counted(len(self), 'image')}, on {self._device})"

    @property
    def device(self) -> torch.device:
        """The device on which results are returned."""
        return self._device

    @staticmethod
    def stack(items: Iterable["Embedding[Any]"]) -> "Embedding[Any]":
        """Join the graphs of several images into one batch, which is solved as one.

        Args:
            items: embeddings by one model, each of one image or of several.

        Returns:
            An `Embedding` of all the images, in order, on the first one's device. It gives stacks
            if they have one size, and else lists.

        Examples:
            >>> import torch
            >>> import afgraph_torch as af
            >>> cached = list(af.AFGraph("parallel").embed(torch.rand(4, 3, 24, 32)))
            >>> af.Embedding.stack([cached[3], cached[0]]).cut(3).shape
            torch.Size([2, 24, 32])
        """
        return _stacked(list(items))

    @eager
    def to(
        self, device: torch.device | str | int, non_blocking: bool = False
    ) -> "Embedding[Result]":
        """Move the graphs. Gradients still reach whatever they were computed from.

        Args:
            device: any that torch knows.
            non_blocking: accepted as by a tensor. Uploads never block.

        Returns:
            An `Embedding` that is kept and solved there.
        """
        place = torch.empty(0, device=device).device
        return self._of(move_graphs(self._graphs, place), self._layout, place)

    @eager
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` archive, without pickle. It holds all but the proposals.

        Args:
            path: the file's exact name; no suffix is added.
        """
        write_graphs(path, self._graphs, self._layout)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Embedding[Any]":
        """Read what `save` wrote. It needs neither the images nor the model.

        Args:
            path: the file.

        Returns:
            An `Embedding` on the CPU.
        """
        return _loaded(path)

    @property
    def eigenvalues(self) -> Result:
        """`(40,)` of the normalised graph, falling from 1; zero past a tiny image's last."""
        return self._each(lambda part: part.graph.tcut.spectrum().eigenvalues)

    def pixels(self, n_vectors: int = N_VECTORS) -> Result:
        """The leading eigenvectors, transferred to the pixels. The first is constant.

        Args:
            n_vectors: how many, up to 40.

        Returns:
            `(n_vectors, H, W)`, differentiable; zero at a masked pixel.
        """
        if check_count("n_vectors", n_vectors) > N_VECTORS:
            raise ValueError(f"n_vectors must be at most {N_VECTORS}, got {n_vectors}")
        return self._each(
            lambda part: paint(
                part.graph.tcut.spectrum().vectors[..., :n_vectors].mT, part.cells, 0
            )
        )

    @eager
    def cut(
        self,
        n_segments: int | None = None,
        *,
        detail: float | None = None,
        markers: Maps | None = None,
    ) -> Result:
        """Hard segments: what `segment` gives, without solving again.

        Args:
            n_segments: k; by default it is chosen for each image.
            detail: overrides the model's option of that name, which moves that choice.
            markers: `(H, W)` integers an image, in place of k. As in scikit-image, 0 is unmarked,
                and the labels are the markers' own values. A marked pixel keeps its value,
                and a negative one is masked. In a batch, an image without markers gets zeros.

        Returns:
            `(H, W)` int64 labels, numbered by falling area; -1 at a masked pixel.
        """
        n_segments, detail = checked_cut(n_segments, detail, markers)
        if markers is not None:
            marks = self._spread("markers", markers, 2), self._layout is Layout.SINGLE
            return self._each(torch.no_grad()(lambda part: MarkedCut(part, *marks).labels()))
        return self._each(lambda part: part.labels(part.counts(n_segments, detail)))

    @eager
    def soft(
        self,
        n_segments: int | None = None,
        temperature: float = 0.1,
        *,
        detail: float | None = None,
        markers: Maps | None = None,
        n_classes: int | None = None,
    ) -> Result:
        """Differentiable memberships, whose argmax is `cut`.

        Args:
            n_segments: k; by default it is chosen for each image.
            temperature: of the softmax. A lower one gives harder memberships.
            detail: as for `cut`.
            markers: as for `cut`. There is then a channel for each value that any image's
                markers hold, in rising order.
            n_classes: with markers, the number of channels. Channel c is then that of the marker
                c + 1, whichever markers occur, as a network's channels are.

        Returns:
            `(k, H, W)`, which sums to 1 at each pixel. A segment that an image lacks has
            membership 0, as has every segment at a masked pixel.
        """
        n_segments, detail = checked_cut(n_segments, detail, markers)
        temperature = check_number("temperature", temperature)
        if markers is not None:
            marks = self._spread("markers", markers, 2), self._layout is Layout.SINGLE
            values = marker_values(marks[0], n_classes)
            for part in self._parts:
                part.check_room_for_memberships(len(values))
            return self._each(lambda part: MarkedCut(part, *marks, True).soft(values, temperature))
        if n_classes is not None:
            raise ValueError("n_classes goes with markers; without them, pass n_segments")
        self._solve_eigenvectors()
        counts = {}
        for part in self._parts:
            with full_precision(part.cells.device):
                counts[part] = part.counts(n_segments, detail)
        most = n_segments or max(map(max, counts.values()), default=1)

        def soft(part: Solution) -> Sequence[Tensor]:
            maps = part.soft(counts[part], most, temperature)
            if n_segments or self._layout is Layout.STACKED:
                return maps
            return [each[:count] for each, count in zip(maps, counts[part], strict=True)]

        return self._each(soft)

    @eager
    def refine(
        self,
        scores: Maps,
        strength: float = 1.0,
        *,
        weight: Maps | None = None,
        snap: bool | None = None,
    ) -> Result:
        """Sharpen a network's coarse scores along the image's boundaries, differentiably.

        The result is a weighted mean of the scores. So probabilities stay probabilities, and are
        what to pass for labels. Logits and feature maps work too.

        Args:
            scores: `(C, h, w)` an image, of any resolution.
            strength: how far they spread. 0 is bilinear enlargement.
            weight: `(h, w)` an image, of any resolution and not negative: the confidence in each
                place against the others. Sparse clicks or scribbles then spread. In a batch, an
                image whose weights are all 0 is refined with even ones.
            snap: True always moves the scores to the image's boundaries, and False leaves them
                nearly as they are. By default they snap unless they are fine and mostly constant,
                as a hard mask is; noise of 0.001 on such a mask makes it snap.

        Returns:
            `(C, H, W)`; zero at a masked pixel.

        Examples:
            >>> import torch
            >>> import afgraph_torch as af
            >>> image = torch.zeros(3, 64, 96)
            >>> image[0, :, 40:] = 1
            >>> coarse = torch.tensor([[[0.9, 0.4, 0.1]], [[0.1, 0.6, 0.9]]])
            >>> af.AFGraph("parallel").embed(image).refine(coarse).argmax(0)[0, 38:42].tolist()
            [0, 0, 1, 1]
        """
        strength = check_number("strength", strength, zero=True)
        check_choice("snap", snap, (None, True, False))
        maps, weights = self._maps("scores", scores), None
        if weight is not None:
            given = self._spread("weight", weight, 2)
            weights = checked_weights(given, self._layout is Layout.SINGLE)

        def refinement(part: Solution) -> Refinement:
            own = _for_batch(maps, part)
            confidence = weights and [x.to(own[0].dtype) for x in _for_batch(weights, part)]
            probability = part.graph.adjacency.boundary_probability
            return Refinement(own, confidence, part.cells, probability, strength, snap)

        if maps and Refinement.has_blocks(len(maps[0])):
            found = refined_in_blocks(self._parts, refinement, self._layout, self._device)
            return cast(Result, found)
        return self._each(lambda part: refinement(part).whole(), cuts=False)

    @eager
    def cut_loss(self, probabilities: Maps) -> Tensor:
        """Compute the relaxed normalized cut of a network's classes on the graph, as a loss.

        It is the sum over the classes of 1 - p'Wp / d'p, where W is the weights of `graph`, d its
        degrees, and p the class's mean probability in each superpixel. A class that ends at weak
        edges adds nearly 0, and an absent one adds 1. No eigenvectors are solved for.

        Args:
            probabilities: `(C, h, w)` an image, of any resolution, such as a softmax gives.

        Returns:
            A differentiable value in [0, C] for each image: `(B,)` for a stack or a list.

        Examples:
            >>> import torch
            >>> import afgraph_torch as af
            >>> embedding = af.AFGraph("parallel").embed(torch.rand(2, 3, 48, 64))
            >>> embedding.cut_loss(torch.full((2, 4, 6, 8), 0.25)).round().tolist()
            [3.0, 3.0]
        """
        maps, losses = self._maps("probabilities", probabilities), []
        check_probabilities(maps)
        for part in self._parts:
            with full_precision(part.cells.device) as guard_backward:
                losses.append(normalized_cuts(_for_batch(maps, part), part.graph).to(self._device))
                guard_backward(losses[-1])
        found = torch.cat(losses) if losses else torch.zeros(0, device=self._device)
        return found[0] if self._layout is Layout.SINGLE else found

    @eager
    def graph(self, features: Maps | None = None) -> FusionGraph:
        """Give the fused graph of all scales as tensors, as PyTorch Geometric takes it.

        Args:
            features: `(C, h, w)` an image, of any resolution, whose means become the nodes' `x`.

        Returns:
            One `FusionGraph` for all the images.

        Examples:
            >>> import torch
            >>> import afgraph_torch as af
            >>> image = torch.rand(3, 48, 64)
            >>> graph = af.AFGraph("parallel").embed(image).graph(image)
            >>> graph.x[graph.pixel_nodes[0]].shape  # the first scale's mean colours, by pixel
            torch.Size([48, 64, 3])
        """
        if not self._parts:
            raise ValueError("the embedding has no images, and so no graph")
        maps = None if features is None else self._maps("features", features)
        parts: list[FusionGraph] = []
        for part in self._parts:
            first = sum(each.num_nodes for each in parts), part.places[0]
            with full_precision(part.cells.device):
                parts.append(batch_graph(part.graph, maps and _for_batch(maps, part), *first))
        return joined(parts, self._layout, self._device)

    @overload
    def proposals(self: "Embedding[Tensor]", count: int = 100) -> Proposals: ...
    @overload
    def proposals(self: "Embedding[list[Tensor]]", count: int = 100) -> list[Proposals]: ...
    @eager
    def proposals(self, count: int = 100) -> Proposals | list[Proposals]:
        """Overlapping regions that may be objects, best first and without near-duplicates.

        They come from all levels of the hierarchy, so a shirt and the person in it can both be
        among them. They need the preset "objects".

        Args:
            count: how many, at most. A plain image may have fewer.

        Returns:
            `Proposals` for one image, and a list of them for a stack or a list. They have
            `scores`, `boxes`, `areas` and `masks`, and can be sliced.

        Examples:
            >>> import torch
            >>> import afgraph_torch as af
            >>> image = torch.zeros(3, 64, 96)
            >>> image[:, 16:40, 30:60] = 1
            >>> best = af.AFGraph("objects").embed(image).proposals(10)[:1]
            >>> best.masks.shape, bool(best.masks[0, 28, 45])
            (torch.Size([1, 64, 96]), True)
        """
        count = check_count("count", count)
        with torch.no_grad(), full_precision(self._device):
            candidates = [each for part in self._parts for each in part.graph.candidates()]
        maps = [pixels for part in self._parts for pixels in part.cells.pixels]
        with thread_pool(self._parts[0].graph.workers if self._parts else 1) as pool:
            # An image's tables are dropped as soon as it is ranked.
            ranked = pool.map(lambda each: replace(each).ranked(count), candidates)
            found = [Proposals(*each, self._device) for each in zip(ranked, maps, strict=True)]
        return found[0] if self._layout is Layout.SINGLE else found

    def _spread(self, name: str, values: Maps, ndim: int) -> Sequence[Any]:
        return self._layout.spread(name, values, len(self), ndim)

    def _maps(self, name: str, values: Maps) -> list[Tensor]:
        maps = [as_tensor(each) for each in self._spread(name, values, 3)]
        check_maps(name, maps, [shape for part in self._parts for shape in part.cells.shapes])
        return maps

    @eager
    def hierarchy(self) -> "Hierarchy[Result]":
        """Nested cuts, whichever partition the model uses.

        Returns:
            A `Hierarchy`, which is built at its first use.
        """
        return Hierarchy(self._parts, self._layout, self._device)


def _for_batch(maps: Sequence[Tensor], part: Solution) -> list[Tensor]:
    """Pick a batch's own maps, and move them to its device, as floats of at least 32 bits."""
    own = move_all([maps[place] for place in part.places], part.cells.device)
    return [each.to(torch.promote_types(own[0].dtype, torch.float32)) for each in own]


@eager
def _stacked(items: list[Embedding[Any]]) -> Embedding[Any]:
    if wrong := [type(each).__name__ for each in items if not isinstance(each, Embedding)]:
        raise TypeError(f"Embedding.stack takes what embed() returns, got {wrong[0]}")
    graphs = [graph for item in items for graph in item._graphs]
    check_alike(graphs)
    has_one_size = len({graph.cells.pixels.shape for graph in graphs}) == 1
    layout = Layout.STACKED if has_one_size else Layout.LIST
    return Embedding._of(graphs, layout, items[0].device if items else CPU)


@eager
def _loaded(path: str | os.PathLike[str]) -> Embedding[Any]:
    with torch.inference_mode(False):
        return Embedding._of(*read_graphs(path), CPU)
