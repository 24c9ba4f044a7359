"""Nested cuts of a solved graph."""

from ..presets import check_number
from .checks import checked_cut
from .hints import Result
from .solved import _Solved


class Hierarchy(_Solved[Result]):
    """Nested segmentations into connected regions, from `Embedding.hierarchy`.

    Shapes are given for one image, as in `Embedding`.

    Examples:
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
