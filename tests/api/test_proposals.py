import pickle

import numpy as np
import pytest
import torch
from torchvision.ops import masks_to_boxes

import afgraph_torch as af
from afgraph_torch.images import tiles as layout
from afgraph_torch.metrics.objects import running_overlaps

from ..samples import photo, scattered, tensor


@pytest.fixture(scope="module")
def model():
    return af.AFGraph("objects")


def test_scores_boxes_and_areas_are_those_of_the_masks(model):
    found = model.embed(photo(size=(160, 110))).proposals(40)
    assert "masks" not in vars(found)
    masks = found.masks
    assert (masks.shape, masks.dtype, len(found)) == ((40, 110, 160), torch.bool, 40)
    assert found.areas.equal(masks.sum((1, 2)))
    assert found.boxes.equal(masks_to_boxes(masks) + torch.tensor([0, 0, 1, 1]))
    assert (found.scores.diff() <= 0).all()
    assert 0 < found.scores[-1] < found.scores[0] <= 1
    shared = masks.flatten(1).float() @ masks.flatten(1).float().T
    ious = (shared / (found.areas + found.areas[:, None] - shared)).fill_diagonal_(0)
    assert 0.2 < ious.max() <= 0.8001


def test_the_objects_come_first(model):
    image, discs, squares = scattered()
    masks = model.embed(image).proposals(8).masks.numpy()
    assert running_overlaps(masks, discs + squares, 1)[-1].min() > 0.85


def test_slices_and_fewer_are_parts_of_more(model):
    embedding = model.embed(photo())
    found = embedding.proposals(20)
    assert embedding.proposals(5).masks.equal(found[:5].masks)
    for index in (slice(3, 9, 2), [4, 1], found.areas > 100, torch.tensor([-1]), slice(0)):
        assert found[index].masks.equal(found.masks[index])
        assert found[index].scores.equal(found.scores[index])
    assert [each.areas.item() for each in found] == found.areas.tolist()
    assert pickle.loads(pickle.dumps(found[2])).masks.equal(found.masks[2:3])
    with pytest.raises(IndexError):
        found[20]


def test_a_stack_and_a_list_give_lists(model):
    images = torch.stack([tensor(photo()), tensor(photo("astronaut"))]).requires_grad_()
    for given in (images, list(images)):
        found = model.embed(given).proposals(3)
        assert found[1].masks.equal(model.embed(images[1]).proposals(3).masks)
    assert model.embed([]).proposals() == []


def test_masks_islands_and_plain_images(model):
    mask = np.ones((80, 120), bool)
    mask[:, 50:60] = False
    masks = model.embed(photo(), mask=mask).proposals(1000).masks
    assert not masks[:, :, 50:60].any()
    assert not (masks[:, :, :50].any((1, 2)) & masks[:, :, 60:].any((1, 2))).any()
    assert model.embed(np.zeros((1, 1))).proposals().areas.tolist() == [1]
    with pytest.warns(UserWarning, match="mask"):
        assert model.embed(photo(), mask=mask & False).proposals().masks.shape == (0, 80, 120)


@pytest.mark.slow
def test_in_tiles_and_at_a_working_size(model, monkeypatch):
    image, discs, squares = scattered(size=(288, 320), count=12)
    reduced = af.AFGraph("objects", working_pixels=40_000).embed(image).proposals(16)
    monkeypatch.setattr(layout, "CORE", 64)
    for found in (reduced, model.embed(image).proposals(16)):
        assert found.areas.equal(found.masks.sum((1, 2)))
        assert running_overlaps(found.masks.numpy(), discs + squares, 1)[-1].min() > 0.8


def test_other_presets_and_bad_counts_are_refused(model):
    with pytest.raises(ValueError, match="preset 'objects'"):
        af.AFGraph("parallel").embed(photo()).proposals()
    with pytest.raises(ValueError, match="count"):
        model.embed(photo()).proposals(0)
