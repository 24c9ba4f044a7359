"""AFGraph among the rest of PyTorch."""

import copy
import os
import pickle
import subprocess
import sys

import pytest
import torch
from torch import distributed, nn
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import afgraph_torch as af

from ..samples import agreement, photo, shapes, tensor

PRESETS = pytest.mark.parametrize(
    "preset", ["paper", "parallel", "contour", "deep", "objects", "semantic"]
)


class Network(nn.Module):
    def __init__(self, preset):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(3, 1, 1))
        self.segmenter = af.AFGraph(preset, learnable=True)

    def forward(self, images):
        soft = self.segmenter.embed(images, features=(images * self.gain).tanh()).soft(3)
        return soft.square().mean() + 0 * self.segmenter(images, 3).sum()


@pytest.mark.slow
@PRESETS
def test_copies_and_saved_states_behave_alike(preset):
    model, fresh = af.AFGraph(preset), af.AFGraph(preset)
    before = model.embed(photo()).eigenvalues
    for parameter in model.parameters():
        parameter *= 0.9
    fresh.load_state_dict(model.state_dict())
    expected = model.embed(photo()).eigenvalues
    assert not expected.allclose(before)
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(other.embed(photo()).eigenvalues, expected)


@pytest.mark.slow
@PRESETS
def test_modes_and_formats_leave_the_labels_alone(preset, device):
    images, model = tensor(photo())[None].half().to(device), af.AFGraph(preset).to(device)
    expected = model(images.float(), 5)
    found = [model(images, 5), model(images.contiguous(memory_format=torch.channels_last), 5)]
    for mode in (torch.inference_mode(), torch.autocast(device.type, torch.bfloat16)):
        with mode:
            found += [model(images, 5), model.embed(images).soft(5).argmax(1)]
            found.append(model(images.repeat(2, 1, 1, 1), 5)[1])
    assert all(agreement(labels, expected) > 0.99 for labels in found)
    assert model.to(torch.bfloat16)(images.bfloat16(), 5).max() == 4


@pytest.mark.slow
@PRESETS
def test_deterministic_algorithms_and_backward_under_autocast(preset, device, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    network, images = Network(preset).to(device), tensor(photo())[None].to(device)
    torch.use_deterministic_algorithms(True)
    try:
        plain = torch.autograd.grad(network(images), network.gain)
        with torch.autocast(device.type, torch.bfloat16):
            loss = network(images)
        assert torch.autograd.grad(loss, network.gain)[0].equal(plain[0])
    finally:
        torch.use_deterministic_algorithms(False)


def test_hooks_see_the_labels():
    model, seen = af.AFGraph(), []
    model.register_forward_hook(lambda module, inputs, output: seen.append(output))
    assert model(photo(), 2) is seen[0]


@pytest.mark.slow
def test_inside_a_compiled_model():
    network, images = Network("paper"), tensor(photo())[None]
    losses = network(images), torch.compile(network, backend="aot_eager")(images)
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*(torch.autograd.grad(loss, network.gain) for loss in losses))


@pytest.mark.slow
@PRESETS
def test_under_distributed_data_parallel(preset, tmp_path):
    distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        network = nn.parallel.DistributedDataParallel(Network(preset))
        for _ in range(2):  # the second step fails if the first left a parameter unused
            network(tensor(photo())[None]).backward()
        assert network.module.gain.grad.any()
    finally:
        distributed.destroy_process_group()


def test_added_segments_follow_later_transforms():
    pixels, truth = shapes()
    steps = [v2.ToImage(), af.transforms.AddSegments(4), v2.RandomHorizontalFlip(1)]
    sample = v2.Compose(steps)({"image": pixels, "class": 3})
    assert isinstance(sample["segments"], tv_tensors.Mask)
    assert agreement(sample["segments"].flip(-1), truth) > 0.95
    _, target, labels = af.transforms.AddSegments(2)(tensor(pixels), 3)
    assert (target, labels.max()) == (3, 1)


class Images(torch.utils.data.Dataset):
    transform = v2.Compose([af.transforms.AddSuperpixels(), af.transforms.AddSegments(4)])

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.transform(tensor(shapes(seed=index)[0]))


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.slow
def test_loader_workers_after_the_parent_has_used_the_library(method):
    model = af.AFGraph()
    expected = model([shapes(seed=index)[0] for index in range(2)], 4)
    options = {"collate_fn": af.transforms.collate, "multiprocessing_context": method}
    ((images, superpixels, labels),) = DataLoader(
        Images(), 2, num_workers=1, timeout=200, **options
    )
    assert labels.equal(torch.stack(expected))
    assert model(images, 4, superpixels=superpixels).equal(labels)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it counts threads in /proc")
def test_importing_starts_no_thread_that_would_hang_a_forked_child():
    script = """import os, torch
torch.set_num_threads(2)
before = os.listdir("/proc/self/task")
from afgraph_torch import *
assert os.listdir("/proc/self/task") == before"""
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # its threads survive a fork
    subprocess.run([sys.executable, "-c", script], check=True, env=settings)


class ManySizes(torch.utils.data.Dataset):
    transform = af.transforms.AddSuperpixels(preset="fast")

    def __len__(self):
        return 1024

    def __getitem__(self, index):
        image = tv_tensors.Image(torch.full((3, 4, 4 + index % 3), index / 1024))
        return self.transform({"image": image})


@pytest.mark.slow
def test_large_batches_from_workers_need_few_open_files():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        options = {"num_workers": 2, "timeout": 100, "collate_fn": af.transforms.collate}
        last = list(DataLoader(ManySizes(), 256, **options))[-1]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert last["image"][-1].equal(ManySizes()[1023]["image"])
    assert isinstance(last["image"][-1], tv_tensors.Image)
    assert last["superpixels"][-2].labels().shape == (3, 4, 6)
