"""Masks or labels that have a map for each frame of a stack, as napari and ImageJ save them."""

from pathlib import Path

import numpy as np

from .label_maps import labels_of_raster, load_array
from .raster import Raster
from .stacks import Stack


class FrameMaps:
    """An open file of maps, for a stack of `n_frames` at one of its stage positions.

    Attributes:
        is_stack: whether it has a map for each frame, and not one for all.

    Raises:
        ValueError: if it has several maps, but not as many as there are frames.
    """

    def __init__(self, path: Path, n_frames: int, position: int = 0) -> None:
        self._path, self._array, count = path, None, 1
        if path.suffix.lower() == ".npy":
            array = load_array(path, mapped=True)
            array = array[..., 0] if array.ndim > 2 and array.shape[-1] == 1 else array
            self._array = array.reshape(-1, *array.shape[-2:])
            count = len(self._array)
        elif path.suffix.lower() not in (".mat", ".seg"):
            self._stack = self._open_stack(n_frames, position)
            count = self._stack.header.count
        if count not in (1, n_frames):
            raise ValueError(
                f"{path} has {count} frames, but its image has {n_frames}; "
                "give a map for each frame, or one for all"
            )
        self.is_stack = count > 1

    def _open_stack(self, n_frames: int, position: int) -> Stack:
        try:
            stack = Stack(str(self._path))
            if stack.n_positions > 1:
                return Stack(str(self._path), position=min(position, stack.n_positions - 1))
            if stack.n_planar_samples == n_frames > 1 == stack.header.count:
                return Stack(str(self._path), axes="TYX")  # tifffile saves 3 or 4 maps as colours
        except ValueError as error:
            raise ValueError(f"cannot read {self._path}: {error}") from None
        return stack

    def raster(self, frame: int) -> Raster:
        """Read the stored values of one frame's map."""
        if self._array is None:
            return self._stack.read(frame, stored=True)
        return Raster.ordinary(np.array(self._array[frame]))

    def labels(self, frame: int) -> np.ndarray:
        """Read one frame's map as `(H, W)` int64 labels."""
        try:
            return labels_of_raster(self.raster(frame))
        except ValueError as error:
            raise ValueError(f"cannot read frame {frame} of {self._path}: {error}") from None


def read_label_stack(path: Path) -> np.ndarray | None:
    """Read all the frames of a TIFF, along its own axes. None for any other file, or one frame."""
    if (
        path.suffix.lower() not in (".tif", ".tiff")
        or (header := Stack(str(path)).header).count < 2
    ):
        return None
    maps = FrameMaps(path, header.count)
    frames = np.stack([maps.labels(number) for number in range(header.count)])
    return frames.reshape(*header.axes.values(), *frames.shape[1:])
