"""The measurements. A section yields its cases, which are then timed one by one."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from skimage import graph, segmentation

from ...api.hints import Overrides
from ...api.inputs import Inputs
from ...api.model import AFGraph, engine_for, pipeline_of
from ...engine.jobs import Job, Plan
from ...images.checked import load_image
from ...partition.solution import Solution
from ...pipeline.algorithm import solve
from ...pipeline.samples import Sample
from ...presets import WITH_BACKBONE
from ...superpixels.single import felzenszwalb
from ..available import missing_weights
from ..evaluation.protocols import Cuts, cut_at_every_k, sweep_cuts
from .files import time_files
from .images import Images, from_a_camera, mosaic, resized, stacked
from .stages import solved, time_stages
from .stopwatch import Case

K = 10
SINGLES = 8
# Those that work on a GPU from the pixels on, and the default.
MAIN_PRESETS = ("parallel", "deep", "objects", "semantic", "paper")

_ON_A_CPU = 16  # images, beyond which its rate hardly grows

Section = Callable[[Images, torch.device], Iterator[Case]]


def main_presets() -> list[str]:
    """List the `MAIN_PRESETS` whose weights can be had."""
    return [preset for preset in MAIN_PRESETS if missing_weights(preset) is None]


def all_presets() -> list[str]:
    return [*main_presets(), "fast", "contour"]


def _each(
    function: Callable[..., Any], items: Sequence[Any], *more: Any
) -> list[Callable[[], Any]]:
    return [partial(function, item, *more) for item in items[:SINGLES]]


def _presets(images: Images, device: torch.device) -> Iterator[Case]:
    """Time each preset, from arrays on the host to labels on the device."""
    images = images[:_ON_A_CPU] if device.type == "cpu" else images
    for preset in main_presets():
        model = AFGraph(preset, device=device)
        warm_up = partial(model, images[: 2 if device.type == "cpu" else len(images)], K)
        yield Case(preset, [partial(model, images, K)], len(images), warm_up=warm_up)
        if (preset in WITH_BACKBONE or model.encoder is not None) and device.type != "cpu":
            half = AFGraph(preset, device=device, precision="half")
            yield Case(f"{preset}, half precision", [partial(half, images, K)], len(images))


def _files(images: Images, device: torch.device) -> Iterator[Case]:
    """A GPU gets several batches, since their steps overlap."""
    images = images[:_ON_A_CPU] if device.type == "cpu" else [*images] * 8
    for preset in main_presets():
        model = AFGraph(preset, device=device)
        job, warm_up = (partial(time_files, model, x, device) for x in (images, images[:2]))
        yield Case(preset, [job], repeats=1, warm_up=warm_up, in_parts=True)


def _stages(images: Images, device: torch.device) -> Iterator[Case]:
    batch = images[:SINGLES] if device.type == "cpu" else images
    for preset in main_presets():
        model = AFGraph(preset, device=device)
        job = partial(time_stages, model, batch, K)
        yield Case(preset, [job], repeats=1, warm_up=partial(model, batch[:2], K), in_parts=True)


def _batches(images: Images, device: torch.device) -> Iterator[Case]:
    images = images[:_ON_A_CPU] if device.type == "cpu" else images
    stack = stacked(images).to(device)
    for size in (2**power for power in range(len(images).bit_length())):
        model = AFGraph("parallel", device=device, batch_size=size)
        job, warm_up = partial(model, stack, K), partial(model, stack[: min(size, 4)], K)
        yield Case(f"batch_size={size}", [job], len(images), 1, warm_up)


def _whole(images: Images, device: torch.device) -> Iterator[Case]:
    for preset in all_presets():
        yield Case(f"{preset}, one image", _each(AFGraph(preset, device=device), images, K))
    model = AFGraph(device=device)
    given = partial(model, images, K, superpixels=model.oversegment(images))
    yield Case("paper, a list, superpixels given", [given], len(images))
    embeddings = map(model.embed, images[:SINGLES])
    yield Case("paper, another cut", [partial(each.cut, K) for each in embeddings])


def _parallel(images: Images, device: torch.device) -> Iterator[Case]:
    """Stacks that are on the device already, as in a training loop."""
    model, count = AFGraph("parallel", device=device), len(images)
    adjacency_alone = AFGraph("parallel", device=device, graph=None)
    stack = stacked(images).to(device)
    yield Case("481 x 321", [partial(model, stack, K)], count)
    yield Case("481 x 321, graph=None", [partial(adjacency_alone, stack, K)], count)
    yield Case("one image alone", _each(model, images, K))
    for side in (224, 32):
        job = partial(model, stacked(images, (side, side)).to(device), K)
        yield Case(f"{side} x {side}", [job] * (1 + 100 // side), count)
    yield Case("12 megapixels", [partial(model, from_a_camera(images[0]), K)])

    generator = torch.Generator().manual_seed(0)
    from_loss = torch.rand(K, *stack.shape[2:], generator=generator).to(device)

    def step(backward: bool) -> None:
        soft = model.embed((stack / 255).requires_grad_(backward)).soft(K)
        if backward:
            soft.backward(from_loss.expand_as(soft))

    yield Case("forward to soft(10)", [partial(step, False)], count)
    yield Case("forward and backward", [partial(step, True)], count)


def _sizes(images: Images, device: torch.device) -> Iterator[Case]:
    default, lifted = AFGraph(device=device), AFGraph(device=device, working_pixels=None)
    for size in ((240, 160), (481, 321), (1920, 1280), (4243, 2829)):
        yield Case(f"{size[0]} x {size[1]}", [partial(default, resized(images[0], size), K)])
    yield Case("2405 x 642, working size lifted", [partial(lifted, mosaic(images), K)])


def normalized_cut(image: np.ndarray) -> Any:
    """scikit-image's own example."""
    labels = segmentation.slic(image, n_segments=400, compactness=30, start_label=1)
    similarities = graph.rag_mean_color(image, labels, mode="similarity")
    return graph.cut_normalized(labels, similarities, rng=0)


def _peers(images: Images, device: torch.device) -> Iterator[Case]:
    once, few = partial(Case, repeats=1), images[:3]
    if device.type == "cpu":
        yield once("scikit-image: SLIC and normalized cut", _each(normalized_cut, few))
        yield once("FH: scikit-image", _each(segmentation.felzenszwalb, images, 200, 0.8, 100))
        yield once("FH: ours", _each(felzenszwalb, images))
    matrices = [solved(AFGraph(device=device), image, _tcut_matrix) for image in few]
    yield once("eigensolver: dense eigh", _each(torch.linalg.eigh, matrices))
    variants: tuple[tuple[str, str, Overrides], ...] = (
        ("eigensolver: ours", "eigenvectors", {}),
        ("k-means: ours", "cut", {}),
        ("k-means: fast-pytorch-kmeans", "cut", {"kmeans": "fast-pytorch-kmeans"}),
        ("KSC graph: qp=newton", "affinity graph", {}),
        ("KSC graph: qp=projected-gradient", "affinity graph", {"qp": "projected-gradient"}),
    )
    for name, stage, options in variants:
        model = AFGraph(device=device, **options)
        warm_up = partial(model, resized(images[0], (40, 30)), 2)
        yield once(name, [partial(_one_stage, model, few, stage)], warm_up=warm_up, in_parts=True)


def _one_stage(model: AFGraph, images: Images, stage: str) -> dict[str, float]:
    return {"": time_stages(model, images, K)[stage]}


def _tcut_matrix(solution: Solution) -> torch.Tensor:
    identity = torch.eye(solution.cells.width, device=solution.cells.device)
    return solution.graph.tcut.apply(identity[None])


def _gradients(images: Images, device: torch.device) -> Iterator[Case]:
    """The passes forward and backward have their superpixels given."""
    generator = torch.Generator().manual_seed(0)
    target = torch.rand(K, *images[0].shape[:2], generator=generator).to(device)
    deep = torch.randn(384, 21, 31, generator=generator).to(device)

    def step(case: Any, model: AFGraph, features: Any, backward: bool) -> None:
        rgb = case[0].clone().requires_grad_(backward and features is None)
        features = None if features is None else features.clone().requires_grad_(backward)
        loss = (model.embed(rgb, case[1], features=features).soft(K) * target).sum()
        if backward:
            loss.backward()

    plain = AFGraph(device=device)
    yield Case("paper: a call", _each(plain, images, K))
    yield Case("384 channels: a call", _each(partial(plain, features=deep), images, K))
    for name, preset, features in (
        ("paper", "paper", None),
        ("contour", "contour", None),
        ("384 channels", "paper", deep),
    ):
        model = AFGraph(preset, device=device)
        cases = [(load_image(x).rgb.to(device), model.oversegment(x)) for x in images[:4]]
        for title, backward in (("forward", False), ("forward and backward", True)):
            yield Case(f"{name}: {title}", _each(step, cases, model, features, backward))


def _sweep(images: Images, device: torch.device) -> Iterator[Case]:
    """Five other segmentations stand in for the annotators."""
    model, few = AFGraph(device=device), list(images[:SINGLES])

    @cache
    def truths(place: int) -> list[torch.Tensor]:
        return list(map(AFGraph("fast").embed(few[place]).cut, (5, 10, 15, 20, 30)))

    def score(job: Job[Sample, Cuts]) -> object:
        return job.result and sweep_cuts(job.result, truths(job.item.place))

    def sweep() -> None:
        pipeline = pipeline_of(model)
        inputs = Inputs(pipeline, device, few)
        plan = Plan(inputs.prepare, partial(solve, pipeline), cut_at_every_k)
        list(engine_for(model).run(inputs, plan, score))

    yield Case("a list: k = 10", [partial(model, few, K)], len(few))
    yield Case("a list: k = 1..40 with scores", [sweep], len(few))


SECTIONS: dict[str, Section] = {
    "presets": _presets,
    "files": _files,
    "stages": _stages,
    "batches": _batches,
    "whole": _whole,
    "parallel": _parallel,
    "sizes": _sizes,
    "peers": _peers,
    "gradients": _gradients,
    "sweep": _sweep,
}
