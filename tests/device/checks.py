"""Run by test_simulated.py, in a process of its own."""

import threading

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils._python_dispatch import TorchDispatchMode

import afgraph_torch as af
from afgraph_torch.cli import main
from afgraph_torch.engine.devices import check_device
from afgraph_torch.engine.transfers import download, move_all
from afgraph_torch.images.picture import load_stack
from afgraph_torch.linalg.grouping import group_sums, label_means
from afgraph_torch.mosaic import layout
from afgraph_torch.partition.hierarchy import Merging
from afgraph_torch.presets import LEARNED, Options
from afgraph_torch.runs import team
from afgraph_torch.runs.journal import Journal
from afgraph_torch.runs.outputs import Outputs
from afgraph_torch.superpixels.parallel import host
from afgraph_torch.timing.suite import agreement as device_agreement

from ..pictures import agreement, photo, shapes, tensor
from ..runs.test_datasets import plain
from . import simulated

NAMES = ("coffee", "astronaut", "chelsea", "rocket")
PRESETS = pytest.mark.parametrize("preset", ["paper", "parallel", "contour", "deep", "objects"])


@pytest.fixture(autouse=True)
def healthy():
    yield
    torch.set_float32_matmul_precision("highest")
    simulated.lacks.clear()
    check_device("sim")


def sixteen(size=(200, 140)):
    photos = [tensor(photo(name, size)) for name in NAMES]
    return torch.stack([each.flip(dims) for each in photos for dims in ([], [1], [2], [1, 2])])


def count(call):
    """Operations, and waits with blocking uploads among them."""
    simulated.reset()
    call()
    blocking = simulated.uploads.total() - simulated.uploads["non_blocking"]
    return simulated.ops.total(), simulated.syncs.total() + blocking


@PRESETS
def test_a_mixed_list_agrees_with_the_cpu_and_with_itself(preset):
    images = [photo(), photo("astronaut", (91, 90)), photo("camera"), photo("rocket", (33, 101))]
    options = {"preset": preset, "working_pixels": 9000}
    on_device, again = (af.segment(images, device="sim", **options) for _ in range(2))
    for ours, other, expected in zip(on_device, again, af.segment(images, **options), strict=True):
        assert ours.device == simulated.DEVICE
        assert ours.equal(other)
        assert agreement(ours, expected) > 0.99


@PRESETS
def test_the_arithmetic_repeats_and_is_the_cpus_though_tf32_is_allowed(preset):
    images, model = sixteen((90, 60))[::5], af.AFGraph(preset, batch_size=4)
    expected = model.embed(images).eigenvalues
    torch.set_float32_matmul_precision("high")
    one, other = (model.embed(images.to("sim")) for _ in range(2))
    assert one.pixels(8).equal(other.pixels(8))
    torch.testing.assert_close(one.eigenvalues.cpu(), expected, atol=3e-6, rtol=0)


@pytest.mark.parametrize("lacks", [(), ("float64", "eigh"), ("eigh",)], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"preset": "contour", "working_pixels": 500},
        {"selector": "ssc-omp", "graph": "l0", "adjacency": "reconstruction"},
        {"selector": "kmeans", "graph": "l1", "prune_adjacency": True},
        {"selector": "area", "graph": "l2", "fusion": "add", "kmeans": "fast-pytorch-kmeans"},
        {"selector": "affinity-propagation", "graph": "lrr", "partition": "hierarchy"},
        {"selector": "all", "kernel": "gaussian", "adjacency": None},
        {"selector": "area", "kernel": "polynomial", "kernel_degree": 4},
        {"qp": "projected-gradient", "alpha": 0.1},
    ],
    ids=str,
)
def test_every_variant_runs_forward_and_backward(options, lacks):
    image = tensor(photo(size=(36, 24)))
    expected = af.segment(image, 3, **options)
    simulated.lacks.update(lacks)
    image = image.to("sim").requires_grad_()
    soft = af.AFGraph(device="sim", learnable=True, **options).embed(image).soft(3)
    assert agreement(soft.argmax(0), expected) > 0.99
    af.pool_regions(image, soft).square().sum().backward()
    assert image.grad.isfinite().all()


def test_which_device_does_the_work():
    image = torch.eye(4)
    superpixels = af.AFGraph().oversegment(image.to("sim")).to("sim")
    assert superpixels.labels().device.type == "sim"
    assert af.segment(image.to("sim"), superpixels=superpixels).device.type == "sim"
    assert af.AFGraph().to("sim")(image).device.type == "sim"
    assert af.segment(image.to("sim"), device="cpu").device.type == "cpu"
    moved_back = af.AFGraph().to("sim").to("cpu")
    assert moved_back(image.to("sim")).device.type == "cpu"


class FlagWatch(TorchDispatchMode):
    """Records whether TF32 was allowed in each product and convolution."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        if name in simulated.PRODUCTS or name.startswith("convolution"):
            flags = torch.backends.cudnn.conv if "conv" in name else torch.backends.cuda.matmul
            self.seen.append((name, flags.fp32_precision))
        return op(*args, **kwargs or {})


@PRESETS
def test_backward_is_guarded_and_the_users_own_layers_are_not(preset):
    torch.set_float32_matmul_precision("high")
    mixer = torch.eye(120, device="sim", requires_grad=True)
    image = (tensor(photo()).to("sim").flatten(0, 1) @ mixer).view(3, 80, 120).clamp(0, 1)
    soft = af.AFGraph(preset, device="sim", learnable=True).embed(image).soft(3)
    loss = af.paint_regions(af.pool_regions(image, soft), soft).square().sum()
    with FlagWatch() as watch:
        loss.backward()
    *ours, users = watch.seen
    assert {precision for _, precision in ours} == {"ieee"}
    assert (("convolution_backward", "ieee") in ours) == (preset in LEARNED)
    assert users == ("mm", "tf32")


@PRESETS
def test_gradients_masks_and_pooling_in_deterministic_mode(preset):
    gradients = []
    for device in ("cpu", "sim"):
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


def test_sums_have_the_cpus_bits(generator):
    values, groups = torch.randn(5000, 3, generator=generator), torch.arange(5000) ** 2 % 11
    found = group_sums(values.to("sim"), groups.to("sim"), 10)
    assert found.cpu().equal(group_sums(values, groups, 10))
    values, areas = values.T * torch.tensor([[1e-9], [1], [1e9]]), groups.bincount(minlength=11)
    values[:, groups == 1], areas[1] = torch.nan, 0
    found = label_means(values.to("sim"), groups.to("sim"), areas.to("sim"), torch.float32)
    assert found.cpu().equal(label_means(values, groups, areas, torch.float32))
    with pytest.raises(ValueError, match="features.*NaN"):
        af.segment(torch.eye(4), features=torch.full((2, 4, 4), torch.inf), device="sim")


def test_tensors_of_any_kind_travel_in_one_parcel():
    tensors = [torch.arange(3).byte(), torch.eye(3).double().T, torch.ones(0, 2), torch.eye(2) > 0]
    tensors += [torch.arange(6).view(2, 3)[:1, 1], torch.tensor(7, dtype=torch.uint16)]
    simulated.reset()
    back = download(*move_all(tensors, simulated.DEVICE))
    assert (dict(simulated.uploads), simulated.syncs.total()) == ({"non_blocking": 1}, 1)
    assert all(torch.from_numpy(a).equal(b) for a, b in zip(back, tensors, strict=True))


def test_a_batch_of_16_costs_at_most_twice_a_batch_of_1():
    images, model = sixteen(), af.AFGraph(device="sim")
    one = count(lambda: model(images[:1], 10))
    uploads = simulated.uploads.total()
    many = count(lambda: model(images, 10))
    assert many[0] <= 2 * one[0]
    assert many[1] <= 2 * one[1]
    assert simulated.uploads.total() == simulated.uploads["non_blocking"] <= 2 * uploads
    assert simulated.moved["serial"] < 30_000


@pytest.mark.parametrize("preset", ["contour", "deep", "objects"])
def test_many_sizes_cost_little_more_than_one(preset):
    images, model = sixteen((120, 90)), af.AFGraph(preset, device="sim")
    cropped = [image[:, 2 * n :, 3 * n :] for n, image in enumerate(images)]
    assert count(lambda: model(cropped, 10))[0] < 1.5 * count(lambda: model(images, 10))[0]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for index in range(6):
        Image.fromarray(shapes(seed=index)[0]).save(f"in/{index}.png")
    return ["segment", "in", "-o", "out", "-k", "4", "--batch-size", "2"]


def test_the_thread_that_feeds_the_device_merges_nothing(files, monkeypatch):
    threads, real = [], Merging.first_round
    monkeypatch.setattr(
        Merging, "first_round", lambda self: threads.append(threading.get_ident()) or real(self)
    )
    model = af.AFGraph("contour", device="sim", batch_size=2)
    model([photo()] * 3)
    model.embed(photo()).cut()
    assert main([*files, "--device", "sim", "--overlay", "ucm"]) == 0
    assert len(threads) == 3 + 1 + 6
    assert threading.get_ident() not in threads


@pytest.fixture
def found_by_default(monkeypatch):
    """The stand-in takes the place of the GPU that a command finds by itself."""
    monkeypatch.setattr(team, "_own_gpu", lambda: "sim")


def fault_in_second_batch(monkeypatch):
    batches, real = [], Outputs.cut

    def cut(self, solution):
        batches.append(solution.cells.device.type)
        if len(batches) == 2:
            simulated.lacks.add("kernels")
        return real(self, solution)

    monkeypatch.setattr(Outputs, "cut", cut)
    return batches


@pytest.mark.usefixtures("found_by_default")
def test_a_gpu_that_runs_no_kernel(files, tmp_path, capsys):
    simulated.lacks.add("kernels")
    assert main([*files, "--device", "sim"]) == 2
    assert "illegal memory access" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main(files) == 0
    assert "illegal memory access was encountered); using the CPU" in capsys.readouterr().err
    with pytest.raises(ValueError, match="'sim' is not available"):
        af.AFGraph(device="sim")


def test_a_named_gpu_that_faults_stops_the_run_and_loses_nothing(
    files, tmp_path, monkeypatch, capsys
):
    fault_in_second_batch(monkeypatch)
    assert main([*files, "--device", "sim"]) == 2
    assert "device 'sim:0' failed (CUDA error" in capsys.readouterr().err
    assert [each["error"] for each in Journal(tmp_path / "out").read().values()] == [None] * 2
    assert main([*files, "--device", "cpu"]) == 0
    assert "4 segmented, 2 already done" in capsys.readouterr().out


@pytest.mark.usefixtures("found_by_default")
def test_an_unnamed_gpu_that_faults_hands_over_to_the_cpu(files, monkeypatch, capsys):
    batches = fault_in_second_batch(monkeypatch)
    assert main(files) == 0
    output = capsys.readouterr()
    assert "6 segmented, 0 already done, 0 failed" in output.out
    assert "using the CPU" in output.err
    assert batches == ["sim", "sim", "cpu", "cpu"]
    assert agreement(np.array(Image.open("out/labels/3.png")), shapes()[1]) > 0.95


def test_the_benchmarks_agreement_check():
    assert device_agreement([photo(size=(36, 24))], simulated.DEVICE)["agrees"]


def test_parallel_keeps_a_stack_on_the_device_from_pixels_to_labels():
    images, model = sixteen((120, 90)).to("sim"), af.AFGraph("parallel", working_pixels=5000)
    mask = torch.ones(16, 90, 120, dtype=torch.bool)
    mask[:, 20:50, 30:60] = False
    mask = mask.to("sim")
    operations, waits = count(lambda: model(images, 10, mask=mask))
    assert operations < 7000
    assert waits < 200
    assert simulated.moved["down"] < 16 * 90 * 120 / 4
    assert model.oversegment(images[:2]).device.type == "sim"


def test_files_and_arrays_go_up_in_their_own_bits():
    model = af.AFGraph("parallel", device="sim", graph=None)
    for dtype in (np.uint8, np.uint16):
        pixels = photo(size=(900, 600)).astype(dtype) * (np.iinfo(dtype).max // 255)
        count(lambda pixels=pixels: model(pixels, 3))
        assert pixels.nbytes < simulated.moved["up"] < pixels.nbytes + 1_000_000


def test_the_command_caches_superpixels_that_the_device_made(files, monkeypatch):
    flags = [*files, "--preset", "parallel", "--cache", "kept", "--overlay", "ucm"]
    assert main([*flags, "--device", "sim"]) == 0
    monkeypatch.setattr(host, "oversegment", None)
    assert main([*flags, "-o", "again", "--device", "cpu"]) == 0
    assert agreement(*(np.array(Image.open(f"{x}/labels/5.png")) for x in ("out", "again"))) > 0.99


@pytest.mark.parametrize("channels", [3, 4, 5])
def test_ranges_cost_a_stack_no_wait_for_each_image(channels):
    images = torch.cat([sixteen((60, 40)), sixteen((60, 40)).flip(0)], 1)[:, :channels]
    images[:, :3] *= torch.arange(1, 17)[:, None, None, None] / 4
    options = Options(bands=range(1, 6) if channels == 5 else None)
    expected = load_stack(images, [None] * 16, options)
    simulated.lacks.add("float64")
    images, found = images.to("sim"), []
    few = count(lambda: load_stack(images[:2], [None] * 2, options))
    many = count(lambda: found.extend(load_stack(images, [None] * 16, options)))
    assert many[1] <= few[1] + 1 < 20
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.rgb.cpu(), theirs.rgb)


def test_the_fit_runs_on_the_device(tmp_path):
    plain(tmp_path)
    flags = ["--preset", "deep", "--steps", "1", "--device", "sim"]
    simulated.reset()
    assert main(["fit", str(tmp_path), "-o", f"{tmp_path}/a.npz", *flags]) == 0
    assert simulated.ops["convolution_backward"]
    assert af.segment(photo(), 3, preset="deep", weights=tmp_path / "a.npz").max() == 2


def test_markers_region_graphs_and_classes_stay_on_the_device():
    pixels, truth = shapes()
    images, markers = (
        tensor(pixels)[None].to("sim"),
        torch.tensor(truth + 1) * (torch.arange(64) % 9 == 0),
    )
    simulated.lacks.add("float64")
    embedding = af.AFGraph("parallel", partition="hierarchy").embed(images)
    labels, soft = embedding.cut(markers=markers), embedding.soft(markers=markers.to("sim"))
    graph, classes = (
        af.region_graph(labels, images),
        af.SegmentClasses(4).fit(images, labels)(images, labels),
    )
    assert {each.device.type for each in (labels, soft, classes, *graph)} == {"sim"}
    assert min(agreement(each, truth) for each in (labels, soft.argmax(1), classes)) > 0.95
    assert graph.edge_index.cpu().equal(af.region_graph(labels.cpu()).edge_index)


@pytest.mark.parametrize("preset", ["parallel", "deep", "objects"])
def test_what_mps_lacks_is_done_on_the_host(preset):
    pixels, truth = shapes()
    features = pixels.transpose(2, 0, 1) / 255
    simulated.lacks.update({"float64", "eigh", "int64 extremes"})
    labels = af.segment(pixels, 4, preset=preset, device="sim", features=features, mask=truth < 9)
    assert agreement(labels, truth) > 0.95
    assert af.region_graph(labels, features).x.dtype == torch.float32


def test_a_picture_that_does_not_fit_goes_to_the_cpu_unless_the_device_was_named():
    images = [tensor(shapes(*size)[0]).to("sim") for size in ((24, 32), (24, 32), (150, 200))]
    model, expected = af.AFGraph("parallel", graph=None), [shapes(*x.shape[1:])[1] for x in images]
    simulated.lacks.add("memory")
    with pytest.warns(UserWarning, match="does not fit in the memory of 'sim:0'"):
        found = model(images, 4), model.embed(images).cut(4)
    for labels, truth in zip([*found[0], *found[1]], expected * 2, strict=True):
        assert (labels.device.type, agreement(labels, truth) > 0.9) == ("sim", True)
    with pytest.raises(RuntimeError, match="out of memory"):
        af.segment(images, 4, preset="parallel", device="sim")


@pytest.mark.usefixtures("found_by_default")
def test_so_does_a_file(files, capsys):
    Image.fromarray(shapes(150, 200)[0]).save("in/large.png")
    simulated.lacks.add("memory")
    flags = [*files, "--preset", "parallel", "--set", "graph=None"]
    assert main([*flags, "--device", "sim"]) == 1
    assert main(flags) == 0
    assert "afgraph: a picture does not fit" in capsys.readouterr().err


def test_objects_sends_the_host_only_tables_and_works_in_tiles(monkeypatch):
    images, model = sixteen((240, 160))[::4].to("sim"), af.AFGraph("objects")
    count(lambda: model(images))
    assert simulated.moved["down"] < 4 * 240 * 160
    monkeypatch.setattr(layout, "CORE", 64)
    monkeypatch.setattr(layout, "MARGIN", 32)
    labels = model(images[0])
    assert labels.device.type == "sim"
    assert agreement(labels, model(images[0].cpu())) > 0.98


def test_refine_stays_on_the_device_and_agrees_with_the_cpu(generator):
    scores, found = torch.rand(2, 5, 4, 6, generator=generator).softmax(1), []
    for device in ("cpu", "sim"):
        given = [x.to(device).detach().requires_grad_() for x in (sixteen((60, 40))[::8], scores)]
        embedding = af.AFGraph("parallel").embed(given[0])
        simulated.reset()
        refined = embedding.refine(given[1])
        assert simulated.moved["down"] < 100
        refined.square().sum().backward()
        found.append([each.cpu() for each in (refined, given[0].grad, given[1].grad)])
    for ours, theirs in zip(*found, strict=True):
        assert (ours - theirs).norm() < 0.01 * theirs.norm()
