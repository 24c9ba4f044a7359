"""The whole fit, stage after stage."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

from kornia.color import rgb_to_grayscale
from torch.nn.functional import interpolate
from tqdm import tqdm

from ..algorithm import describe, solve
from ..contour.model import BoundaryModel
from ..datasets.folder import SegmentationDataset
from ..engine.devices import CPU
from ..engine.jobs import Job, Plan
from ..images.picture import Picture, load_picture
from ..images.working import find_window, working_copies
from ..model import AFGraph, engine_for
from ..partition.agglomeration import Cost, Regions
from ..partition.merge_costs import learned_cost, spectral_cost
from ..samples import Sample, prepare_sample
from .pixels import Example, fit_edge_net
from .regions import (
    Lesson,
    Votes,
    count_votes,
    describe_all_pairs,
    fit_judge,
    merge_lessons,
    pair_lesson,
)

_GREY_EVERY = 8


def read_examples(dataset: SegmentationDataset, working_pixels: int | None) -> list[Example]:
    """Every picture and its labels, at the working size."""
    examples = []
    for index, path in enumerate(dataset.images):
        picture, truths = load_picture(path), dataset.ground_truths(index)
        if truths.shape[1:] != picture.size:
            raise ValueError(f"{path} is {picture.size} but its mask is {tuple(truths.shape[1:])}")
        (rgb,) = working_copies([picture.rgb], [find_window(picture, working_pixels)])
        if rgb.shape[1:] != picture.size:
            truths = interpolate(truths[None].float(), rgb.shape[1:], mode="nearest-exact")[0]
        examples.append((rgb, truths.int()))
    return examples


def fit_boundary_model(
    model: AFGraph, examples: Sequence[Example], steps: int, mirror: bool
) -> BoundaryModel:
    """Refit a `contour` model in place, from its seed."""
    net, seed = model.adjacency, model.options.seed
    assert isinstance(net, BoundaryModel)
    fit_edge_net(net.edges, examples, steps=steps, seed=seed, mirror=mirror)
    samples, votes = fit_pairs(model, net, examples, steps // 2 + 1)
    fit_merges(net, first_rounds(model, samples), votes, steps // 2 + 1, seed)
    return net


def fit_pairs(
    model: AFGraph, net: BoundaryModel, examples: Sequence[Example], steps: int
) -> tuple[Sequence[Sample], Sequence[Votes]]:
    """Fit the judge of superpixel pairs, and return what the next stage needs."""
    plan = Plan(
        lambda view, each: prepare_sample(
            Picture(_view(examples, view)[0]), model.options, CPU, each
        ),
        lambda samples, device: describe(samples, model.options, device),
        partial(describe_all_pairs, net),
    )

    def finish(job: Job[Sample, Any]) -> tuple[Sample, Votes, Lesson]:
        assert job.work is not None
        assert job.work.cells is not None
        votes = count_votes(job.work.cells, _view(examples, job.item)[1])
        return job.work, votes, pair_lesson(job.work.cells, votes, *job.result or ())

    views = range(2 * len(examples))
    prepared = tqdm(engine_for(model).run(views, plan, finish), "pairs", len(views), disable=None)
    samples, votes, lessons = zip(*prepared, strict=True)
    fit_judge(net.pairs, lessons, steps, model.options.seed, "pair judge")
    return samples, votes


def first_rounds(model: AFGraph, samples: Sequence[Sample]) -> list[Regions]:
    """Each picture's regions at the point where the merge judge takes over."""
    plan = Plan(lambda sample, _: sample, partial(solve, model), lambda solved: solved.mergings)
    starts = engine_for(model).run(
        samples, plan, lambda job: job.result and job.result.first_round()
    )
    return list(tqdm(starts, "Tcut", len(samples), disable=None))


def fit_merges(
    net: BoundaryModel, starts: Sequence[Regions], votes: Sequence[Votes], steps: int, seed: int
) -> None:
    """Fit the merge judge on the spectral cost's merges, then again with its own mistakes."""
    cost: Cost = spectral_cost
    lessons: list[Lesson] = []
    for _ in range(2):
        for regions, counts in zip(starts, votes, strict=True):
            lessons.extend(merge_lessons(copy.deepcopy(regions), counts, cost))
        fit_judge(net.merges, lessons, steps, seed, "merge judge")
        cost = learned_cost(net.merges.on_host())


def _view(examples: Sequence[Example], view: int) -> Example:
    """Even views are the pictures as they are, and odd ones upside down; some of those in grey.

    The edge network does better on its own training pictures than on new ones, and judges
    fitted only there trust it too much. Turned over, the pictures are nearly new to it.
    """
    index, turned = divmod(view, 2)
    rgb, truths = examples[index]
    if not turned:
        return rgb, truths
    grey = index % _GREY_EVERY == 0
    return (rgb_to_grayscale(rgb).expand(3, -1, -1) if grey else rgb).flip(-2), truths.flip(-2)
