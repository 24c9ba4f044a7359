"""Solve once, cut many times."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Generic, cast, overload

import torch
from torch import Tensor

from ..compat.hook import Restorable
from ..engine.compiling import eager
from ..engine.devices import CPU
from ..engine.precision import full_precision
from ..engine.threads import thread_pool
from ..engine.transfers import move_all
from ..images.arrays import as_tensor, check_channels_first
from ..images.layout import Layout
from ..partition.labelling import paint
from ..partition.markers import MarkedCut
from ..partition.refinement import refined
from ..partition.solution import Solution
from ..partition.tcut import N_VECTORS
from ..presets import check_count, check_number
from .hints import Maps, Result
from .proposals import Proposals


class _Solved(Restorable, Generic[Result]):
    """The solved batches of one call. Results go to `device`, though a batch may be elsewhere."""

    def __init__(self, parts: Iterable[Solution], layout: Layout, device: torch.device) -> None:
        self._parts, self._layout, self._device = tuple(parts), layout, device

    @eager
    def _each(self, function: Callable[[Solution], Iterable[Tensor]], cuts: bool = True) -> Result:
        """`function`'s result for every image, in the form that the images came in.

        Args:
            cuts: whether it needs the fused graph.
        """
        if cuts:
            self._solve_eigenvectors()
        results: list[Tensor] = []
        for part in self._parts:
            with full_precision(part.cells.device) as guard_backward:
                found = list(function(part))
                guard_backward(*found)
            results += (each.to(self._device) for each in found)
        return cast(Result, self._layout.arrange(results))

    def _solve_eigenvectors(self) -> None:
        """A CPU solves its batches side by side, as a call of the model does."""
        waiting = [
            part for part in self._parts if not part.has_eigenvectors and _fits_a_worker(part)
        ]
        if len(waiting) > 1:
            with thread_pool(waiting[0].graph.workers) as pool, full_precision(CPU):
                list(pool.map(Solution.solve_eigenvectors, waiting))


def _fits_a_worker(part: Solution) -> bool:
    """A device's streams and autograd's modes belong to the calling thread."""
    probability = part.graph.adjacency.boundary_probability
    return probability.is_cpu and not probability.requires_grad


class Embedding(_Solved[Result]):
    """The graph that `AFGraph.embed` returns. Its eigenvectors are solved for at first use.

    Shapes are given for one image. A stack adds a leading B, and a list gives a list.

    Example:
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
                and a negative one is masked.

        Returns:
            `(H, W)` int64 labels, numbered by falling area; -1 at a masked pixel.
        """
        n_segments, detail = checked_cut(n_segments, detail, markers)
        if markers is not None:
            marks = self._spread(markers)
            return self._each(torch.no_grad()(lambda part: MarkedCut(part, marks).labels()))
        return self._each(lambda part: part.labels(part.counts(n_segments, detail)))

    @eager
    def soft(
        self,
        n_segments: int | None = None,
        temperature: float = 0.1,
        *,
        detail: float | None = None,
        markers: Maps | None = None,
    ) -> Result:
        """Differentiable memberships, whose argmax is `cut`.

        Args:
            n_segments: k; by default it is chosen for each image.
            temperature: of the softmax. A lower one gives harder memberships.
            detail: as for `cut`.
            markers: as for `cut`. There is then a channel for each value that any image's
                markers hold, in rising order.

        Returns:
            `(k, H, W)`, which sums to 1 at each pixel. A segment that an image lacks has
            membership 0, as has every segment at a masked pixel.
        """
        n_segments, detail = checked_cut(n_segments, detail, markers)
        temperature = check_number("temperature", temperature)
        if markers is not None:
            marks = self._spread(markers)
            held = [as_tensor(each).long().unique().cpu() for each in marks]
            values = torch.cat(held or [torch.zeros(0)]).unique()
            values = values[values > 0] if (values > 0).any() else torch.ones(1, dtype=torch.int64)
            for part in self._parts:
                part.check_room_for_memberships(len(values))
            return self._each(lambda part: MarkedCut(part, marks, True).soft(values, temperature))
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

    def refine(self, scores: Maps, strength: float = 1.0, *, weight: Maps | None = None) -> Result:
        """Sharpen a network's coarse scores along the image's boundaries, differentiably.

        The result is a weighted mean of the scores. So probabilities stay probabilities, and are
        what to pass for labels. Logits and feature maps work too.

        Args:
            scores: `(C, h, w)` an image, of any resolution.
            strength: how far they spread. 0 is bilinear enlargement.
            weight: `(h, w)` an image, of any resolution and not negative: the confidence in each
                place against the others. Sparse clicks or scribbles then spread.

        Returns:
            `(C, H, W)`; zero at a masked pixel.

        Example:
            >>> import torch
            >>> import afgraph_torch as af
            >>> image = torch.zeros(3, 64, 96)
            >>> image[0, :, 40:] = 1
            >>> coarse = torch.tensor([[[0.9, 0.4, 0.1]], [[0.1, 0.6, 0.9]]])
            >>> af.AFGraph("parallel").embed(image).refine(coarse).argmax(0)[0, 38:42].tolist()
            [0, 0, 1, 1]
        """
        strength, count = check_number("strength", strength, zero=True), self._count()
        maps = [as_tensor(each) for each in self._layout.spread("scores", scores, count, 3)]
        weights = [
            each if each is None else as_tensor(each)
            for each in self._layout.spread("weight", weight, count, 2)
        ]
        _check_scores(maps, weights, [shape for part in self._parts for shape in part.cells.shapes])

        def refine(part: Solution) -> Iterable[Tensor]:
            given = [maps[n] for n in part.places], [weights[n] for n in part.places]
            own, device = move_all(given[0], part.cells.device), part.cells.device
            dtype = torch.promote_types(own[0].dtype, torch.float32)
            confidence = given[1]
            if weight is not None:
                confidence = [
                    x.to(dtype) for x in move_all([x for x in confidence if x is not None], device)
                ]
            return refined(
                [each.to(dtype) for each in own],
                confidence,
                part.cells,
                part.graph.adjacency.boundary_probability,
                strength,
            )

        return self._each(refine, cuts=False)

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

        Example:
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

    def _count(self) -> int:
        return sum(len(part.places) for part in self._parts)

    def _spread(self, markers: Maps) -> Sequence[Any]:
        return self._layout.spread("markers", markers, self._count(), 2)

    def hierarchy(self) -> "Hierarchy[Result]":
        """Nested cuts, whichever partition the model uses.

        Returns:
            A `Hierarchy`, which is built at its first use.
        """
        return Hierarchy(self._parts, self._layout, self._device)


class Hierarchy(_Solved[Result]):
    """Nested segmentations into connected regions, from `Embedding.hierarchy`.

    Shapes are given for one image, as in `Embedding`.

    Example:
        >>> import torch
        >>> import afgraph_torch as af
        >>> hierarchy = af.AFGraph("contour").embed(torch.rand(3, 48, 64)).hierarchy()
        >>> coarse, fine = hierarchy.cut(2), hierarchy.cut(5)
        >>> [len(coarse[fine == label].unique()) for label in range(5)]  # each lies in one
        [1, 1, 1, 1, 1]
    """

    def cut(self, n_segments: int | None = None, *, threshold: float | None = None) -> Result:
        """One level of the hierarchy. With neither argument, k is chosen for each image.

        Args:
            n_segments: exactly this many regions, up to the number of cells.
            threshold: in [0, 1]; keeps the borders that `boundaries` shows as stronger.

        Returns:
            `(H, W)` int64 labels, numbered by falling area; -1 at a masked pixel.
        """
        n_segments, _ = checked_cut(n_segments)
        if threshold is None:
            return self._each(lambda part: part.labels(part.counts(n_segments), nested=True))
        if n_segments is not None:
            raise ValueError("pass n_segments or threshold, not both")
        level = check_number("threshold", threshold, zero=True)
        return self._each(
            lambda part: part.labels(
                [tree.count_above(level) for tree in part.graph.trees], nested=True
            )
        )

    def boundaries(self) -> Result:
        """The ultrametric contour map (UCM).

        Returns:
            `(H, W)` in [0, 1]: the threshold at which each border goes, and 0 off the borders.
        """
        return self._each(lambda part: part.graph.boundaries())


def _check_scores(
    scores: Sequence[Tensor], weights: Sequence[Any], sizes: Sequence[tuple[int, int]]
) -> None:
    for maps, size in zip(scores, sizes, strict=True):
        if maps.ndim != 3 or not maps.numel() or maps.is_complex():
            raise ValueError(
                f"scores must be real and (C, h, w) an image, got shape {tuple(maps.shape)}"
            )
        check_channels_first("scores", maps, size)
    if len({len(each) for each in scores}) > 1:
        raise ValueError("every image needs scores with the same number of channels")
    if not (given := [each for each in weights if each is not None]):
        return
    if len(given) < len(weights) or any(each.ndim != 2 or not each.numel() for each in given):
        raise ValueError("weight must be (h, w) for every image")
    ends = torch.stack(move_all([torch.stack(x.detach().float().aminmax()) for x in given], CPU))
    if not (ends.isfinite().all() and (ends[:, 0] >= 0).all() and (ends[:, 1] > 0).all()):
        raise ValueError("weight must be finite, not negative, and above 0 somewhere in each image")


def checked_cut(
    n_segments: Any, detail: Any = None, markers: Any = None
) -> tuple[int | None, float | None]:
    if markers is not None and (n_segments is not None or detail is not None):
        raise ValueError("markers decide the segments; pass no n_segments or detail with them")
    return (
        None if n_segments is None else check_count("n_segments", n_segments),
        None if detail is None else check_number("detail", detail),
    )
