"""torchvision v2 transforms, and the `collate_fn` that goes with them."""

from .adding import AddSegments, AddSuperpixels
from .collating import collate

__all__ = ["AddSegments", "AddSuperpixels", "collate"]
