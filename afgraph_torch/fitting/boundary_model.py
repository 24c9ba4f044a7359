"""The whole fit, stage after stage."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import torch
from kornia.color import rgb_to_grayscale
from torch.nn.functional import interpolate
from tqdm import tqdm

from ..contour.model import BoundaryModel
from ..datasets.folder import SegmentationDataset
from ..images.picture import Picture, load_picture
from ..images.working import working_copy
from ..inputs import Sample
from ..model import AFGraph
from ..partition.agglomeration import Cost, Regions
from ..partition.hierarchy import SECOND_ROUND, start_regions
from ..partition.merge_costs import learned_cost, spectral_cost
from ..runtime import in_order
from ..superpixels.scales import oversegment
from .pixels import Example, fit_edge_net
from .regions import Lesson, Votes, count_votes, fit_judge, merge_lessons, pair_lesson

_GREY_EVERY = 8


def read_examples(dataset: SegmentationDataset, working_pixels: int | None) -> list[Example]:
    """Every picture and its labels, at the working size."""
    examples = []
    for index, path in enumerate(dataset.images):
        picture, truths = load_picture(path), dataset.ground_truths(index)
        if truths.shape[1:] != picture.size:
            raise ValueError(f"{path} is {picture.size} but its mask is {tuple(truths.shape[1:])}")
        rgb, _ = working_copy(picture, working_pixels)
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
    samples, votes = fit_pairs(model, net, _views(examples), steps // 2 + 1)
    starts = in_order(partial(first_round, model), samples, model._workers())
    fit_merges(
        net, list(tqdm(starts, "Tcut", len(samples), disable=None)), votes, steps // 2 + 1, seed
    )
    return net


def fit_pairs(
    model: AFGraph, net: BoundaryModel, examples: Iterable[Example], steps: int
) -> tuple[Sequence[Sample], Sequence[Votes]]:
    """Fit the judge of superpixel pairs, and return what the next stage needs."""

    def prepare(example: Example) -> tuple[Sample, Votes, Lesson]:
        picture = Picture(example[0])
        sample = Sample(picture, oversegment(picture, model.options))
        votes = count_votes(sample.cells, example[1])
        return sample, votes, pair_lesson(net, sample, votes, model.options.working_pixels)

    prepared = tqdm(in_order(prepare, examples, model._workers()), "superpixels", disable=None)
    samples, votes, lessons = zip(*prepared, strict=True)
    fit_judge(net.pairs, lessons, steps, model.options.seed, "pair judge")
    return samples, votes


@torch.no_grad()
def first_round(model: AFGraph, sample: Sample) -> Regions:
    """A picture's regions at the point where the merge judge takes over."""
    solution = model._solve([sample], torch.device("cpu"))
    regions = start_regions(solution.merge_points(), solution.evidence, solution.cells)[0]
    regions.merge_down(spectral_cost, SECOND_ROUND)
    return regions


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


def _views(examples: Sequence[Example]) -> Iterator[Example]:
    """Each picture as it is, and upside down; some of the latter in grey.

    The edge network does better on its own training pictures than on new ones, and judges
    fitted only there trust it too much. Turned over, the pictures are nearly new to it.
    """
    for index, (rgb, truths) in enumerate(examples):
        yield rgb, truths
        grey = index % _GREY_EVERY == 0
        yield (rgb_to_grayscale(rgb).expand(3, -1, -1) if grey else rgb).flip(-2), truths.flip(-2)
