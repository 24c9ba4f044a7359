"""What only the stand-in can show: counts, faults and lacks. See test_simulated.py."""

import threading

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import afgraph_torch as af
from afgraph_torch.apps.benchmark import images, object_checks, sections, suite
from afgraph_torch.apps.cli import main
from afgraph_torch.engine.devices import Capabilities, check_device
from afgraph_torch.engine.transfers import download, move_all
from afgraph_torch.graphs.fusion import fuse
from afgraph_torch.images import tiles as layout
from afgraph_torch.images.canvas import Canvas
from afgraph_torch.images.checked import load_stack
from afgraph_torch.linalg.batches import eigh
from afgraph_torch.models.base import edge_weights_from
from afgraph_torch.models.objects import model as object_model
from afgraph_torch.partition.solution import Solution
from afgraph_torch.partition.trees import Agglomeration
from afgraph_torch.pipeline import algorithm
from afgraph_torch.pipeline.tiles import assembly
from afgraph_torch.presets import Options
from afgraph_torch.runs import ranks
from afgraph_torch.runs.labelling import Segmenter

from ..runs.helpers import records_of
from ..samples import agreement, finds_exactly, photo, scattered, shapes, strokes, tensor, terrain
from . import simulated
from .shared import VARIANTS, sixteen

pytestmark = pytest.mark.usefixtures("short_fits")


@pytest.fixture(autouse=True)
def healthy():
    yield
    simulated.lacks.clear()
    check_device("sim")


def count(call):
    """Operations, and waits with blocking uploads among them."""
    simulated.reset()
    call()
    blocking = simulated.uploads.total() - simulated.uploads["non_blocking"]
    return simulated.ops.total(), simulated.syncs.total() + blocking


def test_tensors_of_any_kind_travel_in_one_buffer():
    tensors = [torch.arange(3).byte(), torch.eye(3).double().T, torch.ones(0, 2), torch.eye(2) > 0]
    tensors += [torch.arange(6).view(2, 3)[:1, 1], torch.tensor(7, dtype=torch.uint16)]
    simulated.reset()
    back = download(*move_all(tensors, simulated.DEVICE))
    assert (dict(simulated.uploads), simulated.syncs.total()) == ({"non_blocking": 1}, 1)
    assert all(torch.from_numpy(a).equal(b) for a, b in zip(back, tensors, strict=True))


@pytest.mark.parametrize("is_named", [True, False])
def test_a_second_call_of_segment_uploads_no_weights(is_named):
    image = tensor(shapes()[0]).to("sim")
    af.segment(image, preset="objects", device="sim" if is_named else None)
    count(lambda: af.segment(image, preset="objects", device="sim" if is_named else None))
    sent, model = simulated.moved["up"], af.AFGraph("objects", device="sim")
    count(lambda: model(image))
    assert sent <= simulated.moved["up"] + 100


def test_a_batch_of_16_costs_at_most_twice_a_batch_of_1():
    images, model = sixteen(), af.AFGraph(device="sim")
    one = count(lambda: model(images[:1], 10))
    uploads = simulated.uploads.total()
    many = count(lambda: model(images, 10))
    assert many[0] <= 2 * one[0]
    assert many[1] <= 2 * one[1]
    assert simulated.uploads.total() == simulated.uploads["non_blocking"] <= 2 * uploads
    assert simulated.moved["serial"] < 30_000


@pytest.mark.parametrize("preset", ["deep", "objects"])
def test_many_sizes_cost_little_more_than_one(preset):
    images, model = sixteen((120, 90)), af.AFGraph(preset, device="sim")
    cropped = [image[:, 2 * n :, 3 * n :] for n, image in enumerate(images)]
    assert count(lambda: model(cropped, 10))[0] < 1.5 * count(lambda: model(images, 10))[0]


def test_the_thread_that_feeds_the_device_merges_nothing(files, monkeypatch):
    threads, real = [], Agglomeration.first_round
    monkeypatch.setattr(
        Agglomeration,
        "first_round",
        lambda self: threads.append(threading.get_ident()) or real(self),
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
    monkeypatch.setattr(ranks, "_own_gpu", lambda: "sim")


def fault_in_second_batch(monkeypatch):
    batches, real = [], Segmenter.collect

    def cut(self, solution):
        batches.append(solution.cells.device.type)
        if len(batches) == 2:
            simulated.lacks.add("kernels")
        return real(self, solution)

    monkeypatch.setattr(Segmenter, "collect", cut)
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
    assert [each.error for each in records_of(tmp_path / "out").values()] == [None] * 2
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


@pytest.mark.usefixtures("found_by_default")
def test_so_does_one_that_faults_in_a_tile_of_a_file_read_by_windows(files, monkeypatch, capsys):
    pixels, truth = shapes(150, 200)
    tifffile.imwrite("in/2_large.tif", pixels, tile=(32, 32))
    devices, real = [], assembly.solve_tiles

    def solve_tiles(pipeline, work, device):
        devices.append(device.type)
        simulated.lacks.add("kernels")
        return real(pipeline, work, device)

    monkeypatch.setattr(assembly, "solve_tiles", solve_tiles)
    monkeypatch.setattr(layout, "CORE", 64)
    monkeypatch.setattr(layout, "MARGIN", 16)
    assert main([*files, "--preset", "objects", "--format", "tif"]) == 0
    output = capsys.readouterr()
    assert "7 segmented, 0 already done, 0 failed" in output.out
    assert (output.err.count("using the CPU"), devices[0], devices[-1]) == (1, "sim", "cpu")
    assert agreement(tifffile.imread("out/labels/2_large.tif"), truth) > 0.95


def test_parallel_keeps_a_stack_on_the_device_from_pixels_to_labels():
    images, model = sixteen((120, 90)).to("sim"), af.AFGraph("parallel", working_pixels=5000)
    mask = torch.ones(16, 90, 120, dtype=torch.bool)
    mask[:, 20:50, 30:60] = False
    mask = mask.to("sim")
    operations, waits = count(lambda: model(images, 10, mask=mask))
    assert operations < 6000
    assert waits < 150
    assert simulated.moved["down"] < 16 * 90 * 120 / 4
    assert model.oversegment(images[:2]).device.type == "sim"


def test_files_and_arrays_go_up_in_their_own_bits():
    model = af.AFGraph("parallel", device="sim", graph=None)
    for dtype in (np.uint8, np.uint16):
        pixels = photo(size=(900, 600)).astype(dtype) * (np.iinfo(dtype).max // 255)
        count(lambda pixels=pixels: model(pixels, 3))
        assert pixels.nbytes < simulated.moved["up"] < pixels.nbytes + 1_000_000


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


@pytest.mark.parametrize("preset", ["parallel", "deep", "objects"])
def test_what_mps_lacks_is_done_on_the_host(preset):
    pixels, truth = shapes()
    features = pixels.transpose(2, 0, 1) / 255
    simulated.lacks.update({"float64", "eigh", "int64 extremes"})
    labels = af.segment(pixels, 4, preset=preset, device="sim", features=features, mask=truth < 9)
    assert agreement(labels, truth) > 0.95
    assert af.region_graph(labels, features).x.dtype == torch.float32


def test_an_image_that_does_not_fit_goes_to_the_cpu_unless_the_device_was_named():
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
    assert "afgraph: an image does not fit" in capsys.readouterr().err


def test_objects_sends_the_host_only_tables_and_works_in_tiles(monkeypatch):
    images, model = sixteen((240, 160))[::4].to("sim"), af.AFGraph("objects")
    count(lambda: model(images))
    assert simulated.moved["down"] < 4 * 240 * 160
    monkeypatch.setattr(layout, "CORE", 64)
    monkeypatch.setattr(layout, "MARGIN", 32)
    labels = model(images[0])
    assert labels.device.type == "sim"
    assert agreement(labels, model(images[0].cpu())) > 0.98


@VARIANTS
def test_every_variant_runs_without_float64_and_eigh(options):
    image = tensor(photo(size=(36, 24)))
    expected = af.segment(image, 3, **options)
    simulated.lacks.update({"float64", "eigh"})
    image = image.to("sim").requires_grad_()
    soft = af.AFGraph(device="sim", learnable=True, **options).embed(image).soft(3)
    assert agreement(soft.argmax(0), expected) > 0.99
    af.pool_regions(image, soft).square().sum().backward()
    assert image.grad.isfinite().all()


def test_refine_needs_no_host_and_nothing_needs_float64(generator):
    scores = torch.rand(2, 5, 4, 6, generator=generator).to("sim")
    images = sixteen((60, 40))[::8].to("sim")
    embedding = af.AFGraph("parallel").embed(images)
    simulated.reset()
    embedding.refine(scores)
    assert simulated.moved["down"] < 100
    simulated.lacks.add("float64")
    check_device("sim")  # which finds out anew what it lacks
    embedding = af.AFGraph("parallel").embed(images)
    assert embedding.refine(scores).isfinite().all()
    markers = torch.zeros(2, 40, 60, dtype=torch.long)
    markers[:, 5, 5], markers[:, 20, 30] = 1, 2
    labels = embedding.cut(markers=markers)
    assert af.SegmentClasses(2).fit(images, labels)(images, labels).device.type == "sim"


def test_large_eigenproblems_avoid_a_device_that_would_loop(monkeypatch):
    monkeypatch.setattr(Capabilities, "loops_over", lambda _, size: size > 32)
    diagonals = torch.arange(80.0).view(2, 40)
    eigh(torch.eye(2, device="sim"))  # the device's first trial
    for size, calls in ((32, 1), (40, 0)):
        simulated.reset()
        values, _ = eigh(diagonals[:, :size].diag_embed().to("sim"))
        assert (values.device.type, simulated.ops["_linalg_eigh"]) == ("sim", calls)
        assert values.cpu().equal(diagonals[:, :size])


def test_the_benchmark_names_a_stage_that_fails_or_disagrees_and_goes_on(monkeypatch, tmp_path):
    def fused_or_not(parts, cells):
        if cells.device.type == "sim" and cells.n_scales[0] == 3:
            raise RuntimeError("CUDA error: no kernel image is available")
        return fuse(parts, cells)

    def weighed_wrongly(logits, lengths):
        return edge_weights_from(logits, lengths) * (1 if logits.is_cpu else 50)

    monkeypatch.setattr(algorithm, "fuse", fused_or_not)
    monkeypatch.setattr(
        Solution,
        "counts",
        lambda self, *_: (
            [10 if self.cells.device.type == "cpu" or self.cells.n_scales[0] > 1 else 1]
            * len(self.places)
        ),
    )
    monkeypatch.setattr(object_model, "edge_weights_from", weighed_wrongly)
    monkeypatch.setattr(images, "SIZE", (72, 48))
    checked = []  # `check_objects` has a test of its own
    monkeypatch.setattr(suite, "check_objects", lambda _, gpu: checked.append(gpu) or [])
    monkeypatch.setattr(suite, "devices", lambda: [torch.device("cpu"), simulated.DEVICE])
    flags = ["--count", "1", "--repeats", "1", "--only", "presets"]
    assert main(["benchmark", "-o", str(tmp_path), *flags]) == 1
    report = (tmp_path / "benchmark.md").read_text()
    assert checked == [simulated.DEVICE]
    assert "sim:0 agrees with the CPU on parallel" in report
    assert "sim:0 FAILS on deep, in the stage 'fusion': RuntimeError: CUDA error: no" in report
    assert "sim:0 DISAGREES with the CPU on objects, first in the stage 'adjacency graph'" in report
    assert "| presets | objects | sim:0 |" in report
    assert "presets: deep failed on sim:0" in report
    assert str(tmp_path) not in report
    assert f"torch {torch.__version__}" in report


def test_proposals_and_the_finder_keep_the_pixels_on_the_device():
    images, masks, _ = zip(*(scattered(n, (192, 256)) for n in range(2)), strict=True)
    stack = torch.tensor(np.array(images))[:, None].to("sim")
    model, finder = af.AFGraph("objects"), af.ObjectFinder()
    for call in (
        lambda: model.embed(stack).proposals(5)[0].masks,
        lambda: finder.fit(stack, masks),
        lambda: finder(stack),
    ):
        count(call)
        assert simulated.moved["down"] < stack.numel()
    assert finds_exactly(finder(stack)[1], masks[1])
    ours, theirs = model.embed(stack[0]).proposals(5), model.embed(images[0]).proposals(5)
    assert {x.device.type for x in (ours.masks, ours.boxes, *finder.predict(stack[0]))} == {"sim"}
    assert sorted(ours.boxes.tolist()) == sorted(theirs.boxes.tolist())


def test_the_pixel_classifier_fits_and_predicts_on_the_device():
    (image, truth), (other, expected) = terrain(0), terrain(1)
    stack = torch.tensor(np.array([image, other])).permute(0, 3, 1, 2).to("sim")
    classifier = af.PixelClassifier().fit(stack[0], strokes(truth))
    count(lambda: classifier(stack))
    assert simulated.moved["down"] < stack.numel()
    found = classifier(stack)
    assert found.device.type == classifier.probabilities(stack).device.type == "sim"
    assert (found[1].cpu().numpy() == expected).mean() > 0.97


@pytest.mark.parametrize("preset", ["deep", "objects"])
def test_half_precision_keeps_the_labels_for_less_traffic_and_spares_gradients(preset):
    image, results = tensor(photo(size=(160, 120))).to("sim"), []
    for precision in ("full", "half"):
        model = af.AFGraph(preset, precision=precision)
        labels = model([image, image[:, 7:, 9:]], 6)
        with torch.no_grad():
            count(
                lambda model=model: model.adjacency.edges.maps(
                    image[None], Canvas([(120, 160)], image.device)
                )
            )
        followed = image.clone().requires_grad_()
        traffic, sharp = simulated.moved["memory"], model.embed(followed).refine(image[:, ::8, ::8])
        results.append((labels, traffic, sharp.detach().cpu()))
    (full, most, expected), (half, less, sharp) = results
    assert min(map(agreement, full, half)) > 0.9
    assert less < 0.8 * most
    assert sharp.equal(expected)


def test_an_encoder_in_half_precision_keeps_the_labels(tiny_encoder):
    image, labels = tensor(photo()).to("sim"), []
    for precision in ("full", "half"):
        model = af.AFGraph("semantic", encoder=tiny_encoder, precision=precision)
        with torch.no_grad():
            maps = model.encoder([image])[0].cpu()
        assert maps.equal(maps.half().float()) == (precision == "half")
        labels.append(model(image, 6))
    assert agreement(*labels) > 0.9


def test_the_benchmark_checks_proposals_the_finder_and_half_precision():
    reports = object_checks.check_objects([photo(), photo("astronaut")], simulated.DEVICE)
    assert [(x["preset"], x["agrees"]) for x in reports] == [
        ("proposals", True),
        ("the finder", True),
    ]
    names = [case.name for case in sections.SECTIONS["presets"]([photo()], simulated.DEVICE)]
    assert {"deep, half precision", "objects, half precision"} <= set(names)
