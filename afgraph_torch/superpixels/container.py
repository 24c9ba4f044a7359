"""Superpixels as users hold them: to reuse, move, batch, save and load."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..images.arrays import as_tensor
from ..images.layout import Layout
from ..io.npz import read_archive, write_archive
from .cells import Cells, move_cells

FORMAT_VERSION = 1


class Superpixels:
    """The multi-scale superpixels of one image or of several.

    Get them from `AFGraph.oversegment`, `from_labels` or `load`. Indexing gives one image's.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> blocks = torch.arange(12).view(3, 4).repeat_interleave(8, 0).repeat_interleave(8, 1)
        >>> superpixels = af.Superpixels.from_labels(blocks)
        >>> superpixels
        Superpixels((12,))
        >>> af.segment(torch.rand(3, 24, 32), 3, superpixels=superpixels).unique().tolist()
        [0, 1, 2]
    """

    def __init__(self, cells: Iterable[Cells], layout: Layout) -> None:
        self._cells, self._layout = tuple(cells), layout

    @classmethod
    def from_labels(
        cls, labels: Tensor | np.ndarray | Sequence[Tensor | np.ndarray]
    ) -> "Superpixels":
        """Use your own integer label maps. A negative label masks its pixel.

        Args:
            labels: `(H, W)` or `(S, H, W)` for one image at S scales; `(B, S, H, W)` for a
                stack; or a list with one of the former for each image.

        Returns:
            Superpixels on the CPU, to pass as `superpixels=`.
        """
        if not isinstance(labels, list | tuple):
            labels = as_tensor(labels)
        layout = Layout.of(labels)
        return cls(map(_cells_of, [labels] if layout is Layout.SINGLE else labels), layout)

    @classmethod
    def stack(cls, items: Iterable["Superpixels"]) -> "Superpixels":
        """Join the superpixels of several images, of any sizes, into one batch.

        Args:
            items: each of one image or of several.

        Returns:
            Those of all the images, in order.
        """
        return cls((cells for item in items for cells in item._cells), Layout.LIST)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, index: int | slice) -> "Superpixels":
        if isinstance(index, slice):
            return Superpixels(self._cells[index], Layout.LIST)
        return Superpixels([self._cells[index]], Layout.SINGLE)

    def __iter__(self) -> Iterator["Superpixels"]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        sizes = [cells.sizes for cells in self._cells]
        return f"Superpixels({sizes[0] if len(sizes) == 1 else f'{len(sizes)} images'})"

    @property
    def device(self) -> torch.device:
        """The device that the superpixels are kept on."""
        return self._cells[0].pixels.device if self._cells else torch.device("cpu")

    def labels(self) -> Tensor | list[Tensor]:
        """A label map for each of the S scales.

        Returns:
            `(S, H, W)` int64 for one image, with -1 for a masked pixel; a list for several,
            even for a stack, since S may vary.
        """
        maps = [
            torch.nn.functional.pad(cells.labels().long(), (0, 1), value=-1)[:, cells.pixels]
            for cells in self._cells
        ]
        return maps[0] if self._layout is Layout.SINGLE else maps

    def to(self, device: torch.device | str) -> "Superpixels":
        """Move them.

        Args:
            device: any that torch knows.

        Returns:
            A copy that is kept there.
        """
        return Superpixels(
            move_cells(self._cells, torch.empty(0, device=device).device), self._layout
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned `.npz` archive, without pickle.

        Args:
            path: the file's exact name; no suffix is added.
        """
        arrays: dict[str, Any] = {"count": len(self), "layout": self._layout.value}
        for index, cells in enumerate(self._cells):
            arrays[f"cells_{index}"] = cells.pixels.cpu().numpy()
            arrays[f"labels_{index}"] = cells.labels().cpu().numpy()
            if not cells.upright:
                arrays[f"unturned_{index}"] = True
        write_archive(path, FORMAT_VERSION, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Superpixels":
        """Read what `save` wrote, in this release or an earlier one.

        Args:
            path: the file.

        Returns:
            Superpixels on the CPU.
        """
        with read_archive(path, FORMAT_VERSION, "a readable file of superpixels") as archive:
            cells = [
                replace(
                    stored_cells(archive[f"cells_{index}"], archive[f"labels_{index}"]),
                    upright=f"unturned_{index}" not in archive,
                )
                for index in range(int(archive["count"]))
            ]
            return cls(cells, Layout(str(archive["layout"])))


def stored_cells(pixels: np.ndarray, labels: np.ndarray) -> Cells:
    """Rebuild cells from a file's arrays. Kernels do not check bounds, so they are checked here."""
    shaped = pixels.ndim == labels.ndim == 2 and labels.size and pixels.dtype == np.int32
    if shaped and (pixels == -1).all():
        return Cells.fully_masked(pixels.shape)
    if (
        not shaped
        or pixels.min() < -1
        or pixels.max() != labels.shape[1] - 1
        or labels.dtype.kind not in "iu"
        or labels.min() < 0
        or labels.max() >= labels.size
    ):
        raise ValueError("its cells and labels do not match")
    return Cells.from_members(np.ascontiguousarray(pixels), labels)


def _cells_of(labels: Any) -> Cells:
    maps = as_tensor(labels).cpu()
    if maps.is_floating_point() or maps.ndim not in (2, 3) or maps.numel() == 0:
        raise ValueError(
            "superpixel labels must be integers of shape (H, W) or (S, H, W), "
            f"got {maps.dtype} of shape {tuple(maps.shape)}"
        )
    maps = maps.long().reshape(-1, *maps.shape[-2:])
    masked = (maps < 0).any(0)
    if masked.all():
        return Cells.fully_masked(maps.shape[1:])
    compact = maps.unique(return_inverse=True)[1].masked_fill(masked, -1)
    return Cells.from_maps(compact.int().contiguous().numpy())
