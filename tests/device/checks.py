"""Run by test_simulated.py, in a process of its own."""

import pytest
import torch

import afgraph_torch as af
from afgraph_torch.timing.suite import agreement as device_agreement

from ..pictures import agreement, photo, tensor
from . import simulated

NAMES = ("coffee", "astronaut", "chelsea", "rocket")


@pytest.mark.parametrize("preset", ["paper", "contour"])
def test_a_mixed_list_agrees_with_the_cpu(preset):
    images = [photo(), photo("astronaut", (90, 90)), photo("camera")]
    options = {"preset": preset, "working_pixels": 9000}
    on_device = af.segment(images, device="sim", **options)
    for ours, expected in zip(on_device, af.segment(images, **options), strict=True):
        assert ours.device == simulated.DEVICE
        assert agreement(ours, expected) > 0.99


# Not fast-pytorch-kmeans: on any device but the CPU it asks CUDA for its free memory.
@pytest.mark.parametrize(
    "options",
    [
        {"selector": "ssc-omp", "graph": "l0", "adjacency": "reconstruction"},
        {"selector": "kmeans", "graph": "l1", "prune_adjacency": True},
        {"selector": "area", "graph": "l2", "fusion": "add"},
        {"selector": "affinity-propagation", "graph": "lrr", "partition": "hierarchy"},
        {"selector": "all", "kernel": "gaussian", "adjacency": None},
        {"selector": "area", "kernel": "polynomial", "kernel_degree": 4},
    ],
    ids=str,
)
def test_every_variant_runs(options):
    image = photo(size=(36, 24))
    labels = af.segment(image, 3, device="sim", **options)
    assert agreement(labels, af.segment(image, 3, **options)) > 0.99


def test_which_device_does_the_work():
    image = torch.eye(4)
    superpixels = af.AFGraph().oversegment(image.to("sim")).to("sim")
    assert superpixels.labels().device.type == "sim"
    assert af.segment(image.to("sim"), superpixels=superpixels).device.type == "sim"
    assert af.AFGraph().to("sim")(image).device.type == "sim"
    assert af.segment(image.to("sim"), device="cpu").device.type == "cpu"
    moved_back = af.AFGraph().to("sim").to("cpu")
    assert moved_back(image.to("sim")).device.type == "cpu"


@pytest.mark.parametrize("preset", ["paper", "contour"])
def test_gradients_masks_and_pooling(preset):
    gradients = []
    for device in ("cpu", "sim"):
        images = torch.stack([tensor(photo(name)) for name in NAMES[:2]]).to(device)
        mask = torch.ones(2, 80, 120, dtype=torch.bool)
        mask[:, :20, :30] = False
        images.requires_grad_()
        features = torch.nn.functional.avg_pool2d(images, 4)
        embedding = af.AFGraph(preset).embed(images, mask=mask.to(device), features=features)
        means = af.pool_regions(images, embedding.soft(3))
        af.paint_regions(means, embedding.cut(3)).square().sum().backward()
        assert embedding.hierarchy().boundaries().device.type == device
        gradients.append(images.grad.cpu().flatten())
    assert torch.cosine_similarity(*gradients, dim=0) > 0.99


def test_a_batch_of_16_costs_at_most_twice_a_batch_of_1():
    photos = [tensor(photo(name, (200, 140))) for name in NAMES]
    images = torch.stack([each.flip(dims) for each in photos for dims in ([], [1], [2], [1, 2])])
    model = af.AFGraph(device="sim")
    superpixels, counts = model.oversegment(images), []
    for size in (1, 16):
        simulated.reset()
        model(images[:size], 10, superpixels=superpixels[:size])
        counts.append((simulated.ops.total(), simulated.syncs.total()))
    assert counts[1][0] <= 2 * counts[0][0]
    assert counts[1][1] <= 2 * counts[0][1]


def test_the_benchmarks_agreement_check():
    assert device_agreement([photo(size=(36, 24))], simulated.DEVICE)["agrees"]
