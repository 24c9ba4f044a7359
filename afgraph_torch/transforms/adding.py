"""torchvision v2 transforms that add a segmentation, or its superpixels, to a sample."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from PIL import ExifTags, Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from ..api.checks import checked_cut
from ..api.hints import Device, Overrides, Preset
from ..api.model import AFGraph
from ..compat.hook import Restorable
from ..images.finding import find_image
from ..superpixels.container import Superpixels

ImageKey = Hashable | None

_PIXEL_FACTS = ("icc_profile", "transparency")


class _Add(Restorable, v2.Transform):
    """Adds to a dict under `key`, and to anything else at the end of a tuple."""

    def __init__(self, model: AFGraph, key: str, image_key: ImageKey) -> None:
        super().__init__()
        self.model, self.key, self.image_key = model, key, image_key

    def _compute(self, image: Any) -> Any:
        raise NotImplementedError

    def forward(self, *inputs: Any) -> Any:
        """Add to one sample.

        Args:
            inputs: an image, a dict or a tuple that holds one, or the parts of such a tuple.

        Returns:
            A new dict with one more entry, or else a tuple with one more part.
        """
        sample = inputs if len(inputs) > 1 else inputs[0]
        if isinstance(sample, Mapping) and self.key in sample:
            raise ValueError(f"the sample already has {self.key!r}; choose another key=")
        image = find_image(sample, self.image_key)
        many = isinstance(image, list | tuple)
        added = self._compute(list(map(_as_stored, image)) if many else _as_stored(image))
        if isinstance(sample, Mapping):
            return {**sample, self.key: added}
        return (*sample, added) if isinstance(sample, tuple | list) else (sample, added)


class AddSegments(_Add):
    """Add a `tv_tensors.Mask` of labels, which later crops and flips keep in step.

    Args:
        n_segments: k; by default it is chosen for each image.
        preset: as for `AFGraph`, as are `device` and `options`.
        key: of the mask, in a sample that is a dict. A list of images there gets a list of masks.
        image_key: where the sample's image is: a key, a place, or a tuple of them for a nested
            sample. It is needed only where that is unclear.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> sample = af.transforms.AddSegments(4)({"image": torch.rand(3, 48, 64)})
        >>> sample["segments"].shape
        torch.Size([48, 64])
    """

    def __init__(
        self,
        n_segments: int | None = None,
        *,
        preset: Preset = "paper",
        key: str = "segments",
        image_key: ImageKey = None,
        device: Device = None,
        **options: Unpack[Overrides],
    ) -> None:
        super().__init__(AFGraph(preset, device=device, **options), key, image_key)
        self.n_segments, _ = checked_cut(n_segments)

    def _compute(self, image: Any) -> tv_tensors.Mask | list[tv_tensors.Mask]:
        labels = self.model(image, self.n_segments)
        return (
            list(map(tv_tensors.Mask, labels))
            if isinstance(labels, list)
            else tv_tensors.Mask(labels)
        )


class AddSuperpixels(_Add):
    """Add `Superpixels`, so that loader workers do the CPU part. Batch them with `collate`.

    Place it after every crop, flip and resize: superpixels do not follow those.

    Args:
        preset: as for `AFGraph`, as are `device` and `options`. Use those of your model.
        key: of the superpixels, in a sample that is a dict.
        image_key: where the sample's image is; see `AddSegments`.
    """

    def __init__(
        self,
        *,
        preset: Preset = "paper",
        key: str = "superpixels",
        image_key: ImageKey = None,
        device: Device = None,
        **options: Unpack[Overrides],
    ) -> None:
        super().__init__(AFGraph(preset, device=device, **options), key, image_key)

    def _compute(self, image: Any) -> Superpixels:
        made = self.model.oversegment(image)
        return Superpixels((replace(each, upright=False) for each in made._cells), made._layout)


def _as_stored(image: Any) -> Any:
    """Torchvision ignores a PIL image's EXIF orientation, so what is added must ignore it too."""
    if not isinstance(image, Image.Image):
        return image
    image.load()  # which turns a TIFF for good
    if image.getexif().get(ExifTags.Base.Orientation, 1) == 1:
        return image
    plain = image.copy()
    plain.info = {key: image.info[key] for key in _PIXEL_FACTS if key in image.info}
    return plain
