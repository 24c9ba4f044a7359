"""On a real GPU if there is one. If not, test_simulated.py runs them on the stand-in."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

import afgraph_torch as af
from afgraph_torch.apps.benchmark.checking import check
from afgraph_torch.apps.cli import main
from afgraph_torch.linalg.grouping import group_sums, label_means
from afgraph_torch.presets import LEARNED
from afgraph_torch.superpixels.parallel import host

from ..datasets.test_layouts import plain
from ..samples import agreement, photo, shapes, tensor
from .shared import GPU, NAMES, PRESETS, VARIANTS, sixteen

pytestmark = pytest.mark.skipif(GPU == "cuda" and not torch.cuda.is_available(), reason="no GPU")


@PRESETS
def test_a_mixed_list_agrees_with_the_cpu_and_with_itself(preset):
    images = [photo(), photo("astronaut", (91, 90)), photo("camera"), photo("rocket", (33, 101))]
    options = {"preset": preset, "working_pixels": 9000}
    on_device, again = (af.segment(images, device=GPU, **options) for _ in range(2))
    for ours, other, expected in zip(on_device, again, af.segment(images, **options), strict=True):
        assert ours.device.type == GPU
        assert ours.equal(other)
        assert agreement(ours, expected) > 0.99


@PRESETS
def test_the_arithmetic_repeats_and_is_the_cpus_though_tf32_is_allowed(preset):
    images, model = sixteen((90, 60))[::5], af.AFGraph(preset, batch_size=4)
    expected = model.embed(images).eigenvalues
    torch.set_float32_matmul_precision("high")
    one, other = (model.embed(images.to(GPU)) for _ in range(2))
    assert one.pixels(8).equal(other.pixels(8))
    # The KSC graph magnifies rounding. With `deep` it moves one eigenvalue of these 160 by 1.4e-5
    # on the stand-in; without that graph, none moves by more than 2e-7.
    tolerance = 3e-5 if preset == "deep" else 3e-6
    torch.testing.assert_close(one.eigenvalues.cpu(), expected, atol=tolerance, rtol=0)


@VARIANTS
def test_every_variant_runs_forward_and_backward(options):
    image = tensor(photo(size=(36, 24)))
    expected = af.segment(image, 3, **options)
    image = image.to(GPU).requires_grad_()
    soft = af.AFGraph(device=GPU, learnable=True, **options).embed(image).soft(3)
    assert agreement(soft.argmax(0), expected) > 0.99
    af.pool_regions(image, soft).square().sum().backward()
    assert image.grad.isfinite().all()


def test_which_device_does_the_work():
    image = torch.eye(4)
    superpixels = af.AFGraph().oversegment(image.to(GPU)).to(GPU)
    assert superpixels.labels().device.type == GPU
    assert af.segment(image.to(GPU), superpixels=superpixels).device.type == GPU
    assert af.AFGraph().to(GPU)(image).device.type == GPU
    assert af.segment(image.to(GPU), device="cpu").device.type == "cpu"
    moved_back = af.AFGraph().to(GPU).to("cpu")
    assert moved_back(image.to(GPU)).device.type == "cpu"


class FlagWatch(TorchDispatchMode):
    """Records whether TF32 was allowed in each product and convolution."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        if name in ("mm", "bmm", "addmm", "baddbmm") or name.startswith("convolution"):
            flags = torch.backends.cudnn.conv if "conv" in name else torch.backends.cuda.matmul
            self.seen.append((name, flags.fp32_precision))
        return op(*args, **kwargs or {})


@PRESETS
def test_backward_is_guarded_and_the_users_own_layers_are_not(preset):
    torch.set_float32_matmul_precision("high")
    mixer = torch.eye(120, device=GPU, requires_grad=True)
    image = (tensor(photo()).to(GPU).flatten(0, 1) @ mixer).view(3, 80, 120).clamp(0, 1)
    soft = af.AFGraph(preset, device=GPU, learnable=True).embed(image).soft(3)
    loss = af.paint_regions(af.pool_regions(image, soft), soft).square().sum()
    with FlagWatch() as watch:
        loss.backward()
    *ours, users = watch.seen
    assert {precision for _, precision in ours} == {"ieee"}
    assert (("convolution_backward", "ieee") in ours) == (preset in (*LEARNED, "semantic"))
    assert users == ("mm", "tf32")


@PRESETS
def test_gradients_masks_and_pooling_in_deterministic_mode(preset):
    gradients = []
    for device in ("cpu", GPU):
        images = torch.stack([tensor(photo(name)) for name in NAMES[:2]]).to(device)
        mask = torch.ones(2, 80, 120, dtype=torch.bool)
        mask[:, :20, :30] = False
        images.requires_grad_()
        features = torch.nn.functional.avg_pool2d(images, 4)
        torch.use_deterministic_algorithms(True)
        try:
            model = af.AFGraph(preset, working_pixels=6000)
            embedding = model.embed(images, mask=mask.to(device), features=features)
            means = af.pool_regions(images, embedding.soft(3))
            af.paint_regions(means, embedding.cut(3)).square().sum().backward()
        finally:
            torch.use_deterministic_algorithms(False)
        assert embedding.hierarchy().boundaries().device.type == device
        gradients.append(images.grad.cpu().flatten())
    assert torch.cosine_similarity(*gradients, dim=0) > 0.99


@pytest.mark.parametrize("preset", ["parallel", "deep"])
def test_cached_graphs_move_between_devices(preset, tmp_path):
    images, scores = sixteen((90, 60))[::6], torch.rand(3, 60, 6, 9).softmax(1)
    on_host, made_there = (af.AFGraph(preset, device=x).embed(images) for x in ("cpu", GPU))
    made_there.save(tmp_path / "graphs.npz")
    for embedding in (on_host.to(GPU), af.Embedding.load(tmp_path / "graphs.npz").to(GPU)):
        batch, given = af.Embedding.stack(embedding), scores.to(GPU).requires_grad_()
        assert agreement(batch.cut(4), on_host.cut(4)) > 0.99
        loss, refined = batch.cut_loss(given), batch.refine(given)
        (loss.sum() + refined.square().sum()).backward()
        assert given.grad.device.type == batch.graph().edge_index.device.type == GPU
        torch.testing.assert_close(loss.cpu(), on_host.cut_loss(scores), atol=1e-3, rtol=0)
        torch.testing.assert_close(refined.cpu(), on_host.refine(scores), atol=1e-3, rtol=0)
    found = torch.func.grad(lambda x: batch.cut_loss(x).sum())(given.detach())
    assert found.isfinite().all()


def test_sums_have_the_cpus_bits(generator):
    values, groups = torch.randn(5000, 3, generator=generator), torch.arange(5000) ** 2 % 11
    found = group_sums(values.to(GPU), groups.to(GPU), 10)
    assert found.cpu().equal(group_sums(values, groups, 10))
    values, areas = values.T * torch.tensor([[1e-9], [1], [1e9]]), groups.bincount(minlength=11)
    values[:, groups == 1], areas[1] = torch.nan, 0
    found = label_means(values.to(GPU), groups.to(GPU), areas.to(GPU), torch.float32)
    assert found.cpu().equal(label_means(values, groups, areas, torch.float32))
    with pytest.raises(ValueError, match="features.*NaN"):
        af.segment(torch.eye(4), features=torch.full((2, 4, 4), torch.inf), device=GPU)


@pytest.mark.parametrize("preset", ["parallel", "deep", "objects"])
def test_the_benchmark_finds_no_stage_at_fault(preset):
    found = check([photo(size=(72, 48)), photo("rocket", (72, 48))], torch.device(GPU), preset)
    assert (found["agrees"], found["stage"], found["error"]) == (True, None, None)


def test_the_command_caches_superpixels_that_the_device_made(files, monkeypatch):
    flags = [*files, "--preset", "parallel", "--cache", "kept", "--overlay", "ucm"]
    assert main([*flags, "--device", GPU]) == 0
    monkeypatch.setattr(host, "oversegment", None)
    assert main([*flags, "-o", "again", "--device", "cpu"]) == 0
    assert agreement(*(np.array(Image.open(f"{x}/labels/5.png")) for x in ("out", "again"))) > 0.99


def test_the_fit_runs_on_the_device(tmp_path):
    plain(tmp_path)
    flags = ["--preset", "deep", "--steps", "1", "--device", GPU]
    with FlagWatch() as watch:
        assert main(["fit", str(tmp_path), "-o", f"{tmp_path}/a.npz", *flags]) == 0
    assert ("convolution_backward", "ieee") in watch.seen
    assert af.segment(photo(), 3, preset="deep", weights=tmp_path / "a.npz").max() == 2


def test_markers_region_graphs_and_classes_stay_on_the_device():
    pixels, truth = shapes()
    images, markers = (
        tensor(pixels)[None].to(GPU),
        torch.tensor(truth + 1) * (torch.arange(64) % 9 == 0),
    )
    embedding = af.AFGraph("parallel", partition="hierarchy").embed(images)
    labels, soft = embedding.cut(markers=markers), embedding.soft(markers=markers.to(GPU))
    graph, classes = (
        af.region_graph(labels, images),
        af.SegmentClasses(4).fit(images, labels)(images, labels),
    )
    assert {each.device.type for each in (labels, soft, classes, *graph)} == {GPU}
    assert min(agreement(each, truth) for each in (labels, soft.argmax(1), classes)) > 0.95
    assert graph.edge_index.cpu().equal(af.region_graph(labels.cpu()).edge_index)


def test_refine_agrees_with_the_cpu(generator):
    scores, found = torch.rand(2, 5, 4, 6, generator=generator).softmax(1), []
    for device in ("cpu", GPU):
        given = [x.to(device).detach().requires_grad_() for x in (sixteen((60, 40))[::8], scores)]
        embedding = af.AFGraph("parallel").embed(given[0])
        refined = embedding.refine(given[1])
        refined.square().sum().backward()
        found.append([each.cpu() for each in (refined, given[0].grad, given[1].grad)])
    for ours, theirs in zip(*found, strict=True):
        assert (ours - theirs).norm() < 0.01 * theirs.norm()
