import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

import afgraph_torch as af
from afgraph_torch.images.finding import find_image

from ..samples import photo, tensor

PIXELS = photo(size=(48, 32))
COLOUR, GREY, TENSOR = Image.fromarray(PIXELS), Image.fromarray(PIXELS[..., 0]), tensor(PIXELS)
TARGET, BOXES = Image.new("P", (48, 32)), torch.zeros(3, 4)
MARKED = tv_tensors.Image(TENSOR[:1])


@pytest.mark.slow
@pytest.mark.parametrize("orientation", [2, 3, 6])
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_what_is_added_fits_the_samples_own_pixels(name, orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    COLOUR.save(tmp_path / name, exif=exif)
    steps = v2.Compose([af.transforms.AddSegments(4), af.transforms.AddSuperpixels()])
    image, labels, superpixels = steps(Image.open(tmp_path / name))
    assert labels.equal(af.segment(v2.functional.to_image(image), 4))
    assert labels.equal(af.segment(image, 4, superpixels=superpixels))


@pytest.mark.parametrize(
    ("sample", "image"),
    [
        ((TENSOR, TARGET), TENSOR),
        ((TENSOR, COLOUR), TENSOR),
        ((GREY, TARGET), GREY),
        ((PIXELS, TARGET), PIXELS),
        ((BOXES, COLOUR), COLOUR),
        ((TARGET, MARKED), MARKED),
        ((GREY, {"boxes": BOXES, "masks": torch.zeros(3, 32, 48)}), GREY),
        ((COLOUR, {"boxes": BOXES, "masks": torch.zeros(3, 32, 48)}), COLOUR),
        ({"annotation": COLOUR, "image": GREY}, GREY),
        ({"target": TARGET, "photo": TENSOR}, TENSOR),
    ],
)
def test_the_image_is_found_where_that_is_clear(sample, image):
    assert find_image(sample) is image


@pytest.mark.parametrize(
    ("sample", "key"),
    [
        ({"left": COLOUR, "right": TENSOR}, "right"),
        ((TARGET, TENSOR), 1),
        ({"a": {"b": TENSOR}, "c": COLOUR}, ("a", "b")),
    ],
)
def test_otherwise_the_error_names_the_key_that_settles_it(sample, key):
    with pytest.raises(ValueError, match="unclear") as error:
        af.transforms.AddSegments(2)(sample)
    assert f"image_key={key!r}" in str(error.value)
    assert find_image(sample, key) is TENSOR
    with pytest.raises(ValueError, match="nothing at image_key='absent'"):
        af.transforms.AddSegments(2, image_key="absent")(sample)


def test_a_batched_dict_gets_a_mask_an_image():
    batch = {"image": [COLOUR, COLOUR.rotate(90, expand=True)], "label": [0, 1]}
    masks = af.transforms.AddSegments(3)(batch)["segments"]
    assert [(type(mask), mask.shape) for mask in masks] == [
        (tv_tensors.Mask, s) for s in ((32, 48), (48, 32))
    ]
    assert len(af.transforms.AddSuperpixels()(batch)["superpixels"]) == 2
    assert af.segment(np.stack([PIXELS] * 2), 3)[1].equal(masks[0])


def test_saved_superpixels_stay_in_step_with_a_turned_image(tmp_path):
    exif = Image.Exif()
    exif[274] = 3
    Image.fromarray(photo()).save(tmp_path / "a.png", exif=exif)
    image, made = af.transforms.AddSuperpixels()(Image.open(tmp_path / "a.png"))
    made.save(tmp_path / "a.npz")
    labels = af.segment(image, 5, superpixels=af.Superpixels.load(tmp_path / "a.npz"))
    assert labels.equal(af.segment(photo(), 5))
