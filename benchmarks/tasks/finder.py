"""The F1 of `ObjectFinder` from three labelled images, and what it costs to fit and to use.

    python -m benchmarks.tasks.finder SETS [--sets particles ...] [--draws 5] [--corner]

SETS holds a folder for each set, with val/images and val/masks. Each draw fits on three random
images, and is scored on all the others. A draw whose masks hold no background is drawn again.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

import afgraph_torch as af

from ..common.labelled_sets import least_area, read_set, seconds_by_turns
from ..common.study import markdown

SETS = ("particles", "pebbles", "alloys", "axons")
N_EXAMPLES = 3


def matches(labels: np.ndarray, truth: np.ndarray, least: int) -> np.ndarray:
    """Found, false and missed objects, at an IoU of 0.5. Small errors are not counted."""
    known = truth >= 0
    shared = np.zeros((labels.max() + 1, truth.max() + 1))
    np.add.at(shared, (labels[known].clip(0), truth[known]), 1)
    ours, theirs = shared.sum(1), shared.sum(0)
    is_match = (2 * shared >= (ours[:, None] + theirs - shared).clip(1))[1:, 1:]
    false, missed = ~is_match.any(1) & (ours[1:] >= least), ~is_match.any(0) & (theirs[1:] >= least)
    return np.array([is_match.any(0).sum(), false.sum(), missed.sum()])


def f1(found: list, truths: list[np.ndarray], name: str) -> float:
    counts = sum(
        matches(x.numpy(), y, least_area(name)) for x, y in zip(found, truths, strict=True)
    )
    return 2 * counts[0] / (counts[0] + counts.sum())


def top_left_quarter(mask: np.ndarray) -> np.ndarray:
    partial, (rows, columns) = np.full_like(mask, -1), (side // 2 for side in mask.shape)
    partial[:rows, :columns] = mask[:rows, :columns]
    return partial


def scores(root: Path, name: str, draws: int, corner: bool, encoder: str | None) -> np.ndarray:
    """The automatic cut's F1; the finder's mean and least; and its own mean estimate."""
    images, truths = read_set(root, name)
    masks, random, results = (
        list(map(top_left_quarter, truths)) if corner else truths,
        np.random.default_rng(0),
        [],
    )
    while len(results) < draws:
        examples, rest = np.split(random.permutation(len(images)), [N_EXAMPLES])
        if any((masks[n] == 0).any() for n in examples):
            finder = af.ObjectFinder(encoder=encoder).fit(
                [images[n] for n in examples], [masks[n] for n in examples]
            )
            found = finder([images[n] for n in rest])
            results.append([f1(found, [truths[n] for n in rest], name), finder.held_out_f1])
    own, estimates = np.transpose(results)
    cut = f1([labels + 1 for labels in af.AFGraph("objects")(images)], truths, name)
    return np.array([cut, own.mean(), own.min(), np.nanmean(estimates)])


def cost(root: Path, name: str) -> str:
    paths, truths = (each[:N_EXAMPLES] for each in read_set(root, name))
    images = [np.array(Image.open(path).convert("RGB"))[:512, :512] for path in paths]
    masks, model, finder = [x[:512, :512] for x in truths], af.AFGraph("objects"), af.ObjectFinder()
    spent = seconds_by_turns({
        "fit": lambda: finder.fit(images, masks),
        "find": lambda: finder(images),
        "segment": lambda: model(images),
    })  # fmt: skip
    rows = [[step, f"{1e3 * x:,.0f}", f"{x / spent['segment']:.2f}"] for step, x in spent.items()]
    return markdown([f"three images of {name}", "ms", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--sets", nargs="*", default=list(SETS))
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--corner", action="store_true", help="label a quarter of each image")
    parser.add_argument("--encoder")
    parser.add_argument("--cost", nargs="*", default=["axons"], metavar="SET")
    arguments = parser.parse_args()
    if arguments.sets:
        columns = [
            scores(arguments.root, x, arguments.draws, arguments.corner, arguments.encoder)
            for x in arguments.sets
        ]
        table = np.column_stack([*columns, np.mean(columns, 0)])
        titles = (
            "every segment of the automatic cut",
            "finder",
            "its worst draw",
            "its own estimate",
        )
        rows = [[x, *(f"{y:.3f}" for y in row)] for x, row in zip(titles, table, strict=True)]
        print(markdown(["F1", *arguments.sets, "mean"], rows), flush=True)
    for name in arguments.cost:
        print(cost(arguments.root, name))


if __name__ == "__main__":
    main()
