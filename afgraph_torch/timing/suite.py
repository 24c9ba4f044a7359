"""The measurements, section by section."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from skimage import data, graph, segmentation

from .. import __version__
from ..algorithm import solve
from ..engine.jobs import Plan
from ..evaluation import cut_at_every_k, sweep_cuts
from ..images.decoding import is_picture_name
from ..images.overlays import to_pixels
from ..images.picture import load_picture
from ..inputs import Inputs
from ..metrics import evaluate
from ..model import AFGraph, engine_for
from ..partition.solution import Solution
from ..superpixels.single import felzenszwalb
from .stages import solved, time_stages
from .stopwatch import Stopwatch, devices, hardware

FORMAT_VERSION = 1
SIZE = (481, 321)

_K = 10
_SINGLES = 8
_PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket")

Images = Sequence[np.ndarray]


def run_suite(
    folder: Path | None, count: int, repeats: int, sections: Sequence[str]
) -> dict[str, Any]:
    images, watch = load_images(folder, count), Stopwatch(repeats)
    found = devices()
    for device in found:
        for section in sections:
            print(f"timing {section} on {device}", file=sys.stderr)
            _SECTIONS[section](watch, images, device)
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "torch": torch.__version__,
        "hardware": {str(device): hardware(device) for device in found},
        "images": len(images),
        "rows": watch.rows,
        "agreement": [agreement(images[:_SINGLES], device) for device in found[1:]],
    }


def load_images(folder: Path | None, count: int) -> list[np.ndarray]:
    """`count` landscape pictures of 481 x 321, repeated if there are fewer."""
    if folder is None:
        found = [getattr(data, name)() for name in _PHOTOGRAPHS]
    else:
        paths = sorted(filter(is_picture_name, folder.rglob("*")))[:count]
        found = [to_pixels(load_picture(path)) for path in paths]
    if not found:
        raise ValueError(f"found no pictures in {folder}")
    found = [each.swapaxes(0, 1) if each.shape[0] > each.shape[1] else each for each in found]
    return list(islice(cycle([_resized(each, SIZE) for each in found]), count))


def mosaic(images: Images) -> np.ndarray:
    """Ten tiles. Unlike an enlargement, they have detail in proportion to their pixels."""
    tiles = list(islice(cycle(images), 10))
    return np.vstack([np.hstack(tiles[:5]), np.hstack(tiles[5:])])


def agreement(images: Images, device: torch.device) -> dict[str, Any]:
    """The Rand index between this device's labels and the CPU's."""
    on_cpu, on_device = (AFGraph(device=each)(list(images), _K) for each in ("cpu", device))
    scores = [evaluate(a, b)["pri"] for a, b in zip(on_device, on_cpu, strict=True)]
    median, least = float(np.median(scores)), min(scores)
    return {"device": str(device), "median": median, "least": least, "agrees": median >= 0.99}


def _resized(image: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))


def _each(
    function: Callable[..., Any], images: Sequence[Any], *more: Any
) -> list[Callable[[], Any]]:
    return [partial(function, image, *more) for image in images[:_SINGLES]]


def _whole(watch: Stopwatch, images: Images, device: torch.device) -> None:
    time = partial(watch.time, "whole", device=device, images=images)
    for preset in ("paper", "fast", "contour"):
        model = AFGraph(preset, device=device)
        time(f"{preset}, one image", jobs=_each(model, images, _K))
        time(f"{preset}, a list", jobs=[partial(model, images, _K)], per_job=len(images))
    model = AFGraph(device=device)
    given = partial(model, images, _K, superpixels=model.oversegment(images))
    time("paper, a list, superpixels given", jobs=[given], per_job=len(images))
    time(
        "paper, another cut",
        jobs=[partial(model.embed(each).cut, _K) for each in images[:_SINGLES]],
    )


def _stages(watch: Stopwatch, images: Images, device: torch.device) -> None:
    model = AFGraph(device=device)
    model(images[0], _K)
    watch.laps("stages", device, _each(partial(time_stages, model), images, _K), images)


def _batches(watch: Stopwatch, images: Images, device: torch.device) -> None:
    superpixels = AFGraph().oversegment(images).to(device)
    for size in (size for size in (1, 4, 16, 32) if size <= len(images)):
        job = partial(AFGraph(device=device, batch_size=size), images, _K, superpixels=superpixels)
        watch.time(
            "batches",
            f"batch_size={size}, superpixels given",
            device,
            [job],
            images,
            len(images),
            1,
        )


def _sizes(watch: Stopwatch, images: Images, device: torch.device) -> None:
    default, lifted = AFGraph(device=device), AFGraph(device=device, working_pixels=None)
    cases = {
        "240 x 160": (default, _resized(images[0], (240, 160))),
        "481 x 321": (default, images[0]),
        "1920 x 1280": (default, _resized(images[0], (1920, 1280))),
        "2405 x 642, working size lifted": (lifted, mosaic(images)),
        "4243 x 2829": (default, _resized(images[0], (4243, 2829))),
    }
    for name, (model, image) in cases.items():
        watch.time("sizes", name, device, [partial(model, image, _K)], images)


def _normalized_cut(image: np.ndarray) -> Any:
    labels = segmentation.slic(image, n_segments=400, compactness=30, start_label=1)
    return graph.cut_normalized(
        labels, graph.rag_mean_color(image, labels, mode="similarity"), rng=0
    )


def _peers(watch: Stopwatch, images: Images, device: torch.device) -> None:
    time = partial(watch.time, "peers", device=device, images=images, repeats=1)
    if device.type == "cpu":
        time("scikit-image: SLIC and normalized cut", jobs=_each(_normalized_cut, images[:3]))
        time("FH: scikit-image", jobs=_each(segmentation.felzenszwalb, images, 200, 0.8, 100))
        time("FH: ours", jobs=_each(felzenszwalb, images))
    matrices = [solved(AFGraph(device=device), image, _tcut_matrix) for image in images[:3]]
    time("eigensolver: dense eigh", jobs=_each(torch.linalg.eigh, matrices))
    for name, stage, options in (
        ("eigensolver: ours", "eigenvectors", {}),
        ("k-means: ours", "cut", {}),
        ("k-means: fast-pytorch-kmeans", "cut", {"kmeans": "fast-pytorch-kmeans"}),
        ("KSC graph: qp=newton", "affinity graph", {}),
        ("KSC graph: qp=projected-gradient", "affinity graph", {"qp": "projected-gradient"}),
    ):
        model = AFGraph(device=device, **options)
        watch.laps("peers", device, _each(_one_stage, images[:3], model, stage, name), images)


def _one_stage(image: np.ndarray, model: AFGraph, stage: str, name: str) -> dict[str, float]:
    return {name: time_stages(model, image, _K)[stage]}


def _tcut_matrix(solution: Solution) -> torch.Tensor:
    identity = torch.eye(solution.cells.width, device=solution.cells.device)
    return solution.tcut.apply(identity[None])


def _gradients(watch: Stopwatch, images: Images, device: torch.device) -> None:
    generator = torch.Generator().manual_seed(0)
    target = torch.rand(_K, *SIZE[::-1], generator=generator).to(device)
    deep = torch.randn(384, 21, 31, generator=generator).to(device)

    def step(case: Any, model: AFGraph, features: Any, backward: bool) -> None:
        rgb = case[0].clone().requires_grad_(backward and features is None)
        features = None if features is None else features.clone().requires_grad_(backward)
        loss = (model.embed(rgb, case[1], features=features).soft(_K) * target).sum()
        if backward:
            loss.backward()

    for name, preset, features in (
        ("paper", "paper", None),
        ("contour", "contour", None),
        ("384 channels", "paper", deep),
    ):
        model = AFGraph(preset, device=device)
        cases = [
            (load_picture(each).rgb.to(device), model.oversegment(each)) for each in images[:4]
        ]
        for title, backward in (("forward", False), ("forward and backward", True)):
            jobs = _each(step, cases, model, features, backward)
            watch.time("gradients", f"{name}: {title}", device, jobs, images)


def _sweep(watch: Stopwatch, images: Images, device: torch.device) -> None:
    """Five other segmentations stand in for the annotators."""
    model = AFGraph(device=device)
    embeddings = [AFGraph("fast").embed(image) for image in images[:_SINGLES]]
    truths = [[each.cut(k) for k in (5, 10, 15, 20, 30)] for each in embeddings]

    def sweep_all() -> None:
        inputs = Inputs(model.options, device, list(images[: len(truths)]))
        plan = Plan(inputs.prepare, partial(solve, model), cut_at_every_k)
        score = lambda job: sweep_cuts(job.result, truths[job.item.place])  # noqa: E731
        list(engine_for(model).run(inputs, plan, score))

    time = partial(watch.time, "sweep", device=device, images=images, per_job=len(truths))
    time("a list: k = 10", jobs=[partial(model, images[: len(truths)], _K)])
    time("a list: k = 1..40 with scores", jobs=[sweep_all])


_SECTIONS = {
    "whole": _whole,
    "stages": _stages,
    "batches": _batches,
    "sizes": _sizes,
    "peers": _peers,
    "gradients": _gradients,
    "sweep": _sweep,
}
