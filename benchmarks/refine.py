"""`refine` on the scores of a linear probe, beside its rivals; and training a probe through it.

    python -m benchmarks.refine MSRC STREETS COCO [--only scores|speed|clicks]

STREETS has train/ and val/ with images/ and classes/ (255 is void). COCO has images/ and masks/.
The probe is fitted on every other image of MSRC and on STREETS' train, and scored on the rest.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from kornia.filters import guided_blur
from PIL import Image
from scipy import stats
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, interpolate, nll_loss, one_hot

import afgraph_torch as af
from afgraph_torch.apps.benchmark.images import load_images
from afgraph_torch.apps.benchmark.stopwatch import Case, Stopwatch
from afgraph_torch.images.checked import load_image

from .study import markdown

PRESETS = ("deep", "parallel", "objects")
CLICKED_IMAGES, EPOCHS = 60, 6

Method = Callable[[Tensor, Tensor], Tensor]


class Item(NamedTuple):
    """`(3, H, W)` colours, the backbone's `(D, h, w)` last map, and `(H, W)` classes or -1."""

    rgb: Tensor
    features: Tensor
    truth: Tensor


class Split(NamedTuple):
    train: list[Item]
    test: list[Item]
    n_classes: int


@cache
def model(preset: str) -> af.AFGraph:
    return af.AFGraph(preset)


def item(path: Path, truth: Tensor) -> Item:
    rgb, net = load_image(path).rgb, model("deep").adjacency.edges
    return Item(rgb, net.laterals[-1].standardised(net.backbone(rgb[None])[-1])[0], truth)


def msrc(root: Path) -> Split:
    """Classes that only one half holds count as void."""
    data = af.datasets.MSRC(root, "colour")
    truths = [data.ground_truths(n)[0] for n in range(len(data))]
    halves = (torch.cat([x.unique() for x in truths[first::2]]) for first in (0, 1))
    colours = torch.tensor(np.intersect1d(*halves)[1:])
    numbered = [torch.searchsorted(colours, x).where(torch.isin(x, colours), -1) for x in truths]
    items = list(map(item, data.images, numbered))
    return Split(items[::2], items[1::2], len(colours))


def streets(root: Path) -> Split:
    def read(path: Path) -> Item:
        classes = torch.tensor(
            np.array(Image.open(path.parents[1] / "classes" / f"{path.stem}.png"))
        )
        return item(path, classes.long().where(classes < 255, -1))

    return Split(
        *(list(map(read, sorted(root.glob(f"{x}/images/*")))) for x in ("train", "val")), 11
    )


def shares(truth: Tensor, count: int, size: tuple[int, ...]) -> Tensor:
    return adaptive_avg_pool2d(
        one_hot(truth + 1, count + 1)[..., 1:].permute(2, 0, 1).float(), size
    )


def probed(split: Split) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Each test image, its class probabilities by logistic regression, and its truth."""
    x = torch.cat([each.features.flatten(1).T for each in split.train])
    y = torch.cat(
        [shares(e.truth, split.n_classes, e.features.shape[1:]).flatten(1).T for e in split.train]
    )
    known = y.sum(1) > 0.5
    probe = LogisticRegression(C=0.01, max_iter=300).fit(x[known], y[known].argmax(1))
    found = []
    for rgb, features, truth in split.test:
        scores = torch.zeros(split.n_classes, features[0].numel())
        scores[probe.classes_] = torch.tensor(probe.predict_proba(features.flatten(1).T)).float().T
        found.append((rgb, scores.unflatten(1, features.shape[1:]), truth))
    return found


def true_masks(root: Path) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Object against background, as shares of blocks of 16 x 16 pixels."""
    data, found = af.datasets.LabelledFolder(root), []
    for number, path in enumerate(data.images):
        truth = (data.ground_truths(number)[0] > 0).long()
        found.append(
            (load_image(path).rgb, shares(truth, 2, [round(x / 16) for x in truth.shape]), truth)
        )
    return found


def mean_iou(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    """Of `(C, H, W)` scores and their truths, pooled over the images."""
    table = 0
    for scores, truth in pairs:
        keys = (truth * len(scores) + scores.max(0).indices)[truth >= 0]
        table = table + keys.bincount(minlength=len(scores) ** 2).view(len(scores), -1)
    both, present = table.diag(), table.sum(1) > 0
    return float((both / (table.sum(0) + table.sum(1) - both))[present].mean())


def bilinear(rgb: Tensor, scores: Tensor) -> Tensor:
    return interpolate(scores[None], rgb.shape[1:], mode="bilinear")[0]


def guided(rgb: Tensor, scores: Tensor) -> Tensor:
    """Kornia's fast guided filter, over about two scores each way."""
    size = [-(-side // 4) * 4 for side in rgb.shape[1:]]
    window = 4 * round(rgb.shape[2] / scores.shape[2] / 2) + 1
    guide, maps = (interpolate(each[None], size, mode="bilinear") for each in (rgb, scores))
    return bilinear(rgb, guided_blur(guide, maps, window, 1e-3, subsample=4)[0])


def methods() -> Iterator[tuple[str, Method]]:
    yield "bilinear", bilinear
    for preset in PRESETS:
        yield f"`{preset}`", lambda rgb, scores, name=preset: model(name).embed(rgb).refine(scores)
    yield "kornia's guided filter", guided


def compare(sets: dict[str, list[tuple[Tensor, Tensor, Tensor]]]) -> str:
    """Times are for an image of the first set, with the graph."""
    rows, first = [], next(iter(sets.values()))
    for name, method in methods():
        method(*first[0][:2])
        started = time.perf_counter()
        for rgb, scores, _ in first[:8]:
            method(rgb, scores)
        spent = (time.perf_counter() - started) / 8
        found = (mean_iou((method(x, y), truth) for x, y, truth in each) for each in sets.values())
        rows.append([name, *(f"{each:.3f}" for each in found), f"{1e3 * spent:.0f}"])
    return markdown(["mean IoU", *sets, "ms"], rows)


def speed(folder: Path) -> str:
    images = load_images(folder, 4)
    watch, scores = Stopwatch(5, images), torch.rand(21, 11, 16).softmax(0)
    slopes = torch.rand(21, *images[0].shape[:2])

    def both_ways(embedding: af.Embedding) -> None:
        embedding.refine(scores.clone().requires_grad_()).backward(slopes)

    for preset in PRESETS:
        embeddings = list(map(model(preset).embed, images))
        for title, job in (("forward", lambda x: x.refine(scores)), ("and backward", both_ways)):
            watch.time(
                preset,
                Case(title, [partial(job, each) for each in embeddings]),
                torch.device("cpu"),
            )
    rows = [[f"`{x['section']}`", x["name"], f"{x['ms']:.1f}", f"{x['y']:.3f}"] for x in watch.rows]
    return markdown(["21 classes at 481 x 321", "", "ms", "x FH"], rows)


def trained(
    split: Split, embeddings: list[af.Embedding], seed: int, strength: float
) -> torch.nn.Module:
    """A linear head, from one random pixel of each class in each image."""
    random, clicks = np.random.default_rng(seed), []
    for each in split.train[: len(embeddings)]:
        flat = each.truth.flatten()
        places = [random.choice((flat == x).nonzero()[:, 0]) for x in flat.unique() if x >= 0]
        clicks.append((torch.tensor(places, dtype=torch.long), flat[places]))
    head = torch.nn.Conv2d(len(split.train[0].features), split.n_classes, 1)
    for each in head.parameters():
        torch.nn.init.zeros_(each)
    steps = EPOCHS * len(clicks)
    optimiser = torch.optim.AdamW(head.parameters(), 5e-3, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, steps)
    for number in np.concatenate([random.permutation(len(clicks)) for _ in range(EPOCHS)]):
        places, classes = clicks[number]
        if len(places):
            scores = embeddings[number].refine(
                head(split.train[number].features).softmax(0), strength
            )
            nll_loss((scores.flatten(1)[:, places].T + 1e-6).log(), classes).backward()
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
    return head.requires_grad_(False)


def from_clicks(name: str, split: Split) -> list[str]:
    """Each mean is over three seeds; the last column has the 95% interval of the paired gain."""
    split = split._replace(train=split.train[:: max(len(split.train) // CLICKED_IMAGES, 1)])
    seen, unseen = ([model("deep").embed(x.rgb) for x in items] for items in split[:2])

    def score(head: torch.nn.Module, strength: float) -> float:
        pairs = zip(unseen, split.test, strict=True)
        return mean_iou(
            (x.refine(head(y.features).softmax(0), strength), y.truth) for x, y in pairs
        )

    table = []
    for seed in range(3):
        plain, through = (trained(split, seen, seed, strength) for strength in (0, 1))
        table.append([score(plain, 0), score(plain, 1), score(through, 1)])
    scores = np.column_stack([table, np.diff(table)[:, 1]])
    halves = stats.sem(scores) * stats.t.ppf(0.975, 2)
    return [name, *(f"{x:.3f} ± {y:.3f}" for x, y in zip(scores.mean(0), halves, strict=True))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("msrc", "streets", "coco"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--only", nargs="+", default=["speed", "scores", "clicks"])
    arguments = parser.parse_args()
    if "speed" in arguments.only:
        print(speed(arguments.coco / "images"), flush=True)
    if arguments.only == ["speed"]:
        return
    splits = {"MSRC": msrc(arguments.msrc), "streets": streets(arguments.streets)}
    if "scores" in arguments.only:
        sets = {name: probed(split) for name, split in splits.items()}
        print(compare(sets | {"true masks": true_masks(arguments.coco)}), flush=True)
    if "clicks" in arguments.only:
        header = ["mean IoU", "bilinear", "refined", "trained through it", "gain of that"]
        print(markdown(header, [from_clicks(*each) for each in splits.items()]))


if __name__ == "__main__":
    main()
