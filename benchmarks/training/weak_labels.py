"""Training a head from one click for each class: alone, with `cut_loss`, and through `refine`.

    python -m benchmarks.training.weak_labels MSRC SETS [--weights 0.03 0.3]

The head is a perceptron on DINOv2's patches, with far more parameters than there are clicks, so
that a loss on unlabelled pixels has something to decide. The graphs are those of `semantic`.
The loss's weight is chosen on the training images' full masks, with the first seed.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy import stats
from torch import Tensor, nn
from torch.nn.functional import grid_sample, nll_loss

import afgraph_torch as af

from ..common.probes import Item, Split, enlarged, load_splits, mean_iou
from ..common.study import markdown

EPOCHS, BATCH, SEEDS, STRENGTH = 15, 8, 3, 0.3


def clicks(item: Item, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Draw one pixel of each class: their flat places, and their classes."""
    flat = item.truth.flatten()
    places = [random.choice((flat == x).nonzero()[:, 0]) for x in flat.unique() if x >= 0]
    return torch.tensor(places, dtype=torch.long), flat[places]


def sampled(scores: Tensor, places: Tensor, size: Sequence[int]) -> Tensor:
    """Read `(C, h, w)` scores at an image's flat places, as if enlarged bilinearly, to `(n, C)`."""
    spots = torch.stack([places % size[1], places // size[1]], 1) + 0.5
    grid = 2 * spots / torch.tensor([size[1], size[0]]) - 1
    return grid_sample(scores[None], grid[None, None], "bilinear", "border", False)[0, :, 0].T


def trained(
    split: Split, graphs: Sequence[af.Embedding], seed: int, weight: float, through: bool = False
) -> nn.Module:
    torch.manual_seed(seed)
    random, width = np.random.default_rng(seed), len(split.train[0].features)
    marks = [clicks(item, random) for item in split.train]
    layers = nn.Conv2d(width, 256, 1), nn.GELU(), nn.Conv2d(256, split.n_classes, 1), nn.Softmax(0)
    head = nn.Sequential(*layers)
    optimiser = torch.optim.AdamW(head.parameters(), 2e-3, weight_decay=0.05)
    orders = (torch.randperm(len(marks)).split(BATCH) for _ in range(EPOCHS))
    batches = [batch.tolist() for order in orders for batch in order]
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0, len(batches))
    for step, batch in enumerate(batches):
        graph = af.Embedding.stack(graphs[n] for n in batch)
        coarse = [head(split.train[n].features) for n in batch]
        maps = graph.refine(coarse, STRENGTH) if through else coarse
        found = [
            sampled(x, marks[n][0], split.train[n].truth.shape)
            for x, n in zip(maps, batch, strict=True)
        ]
        loss = nll_loss((torch.cat(found) + 1e-6).log(), torch.cat([marks[n][1] for n in batch]))
        if weight and step >= len(batches) // 4:  # the cut would else fix the first, wrong guesses
            loss = loss + weight * graph.cut_loss(coarse).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return head.requires_grad_(False)


def rows_of(name: str, split: Split, weights: Sequence[float]) -> list[list[str]]:
    model = af.AFGraph("semantic")
    seen, unseen = (
        list(model.embed([x.rgb for x in items], features=[x.features for x in items]))
        for items in (split.train, split.test)
    )

    def bilinear(head: nn.Module, items: Sequence[Item]) -> float:
        return mean_iou((enlarged(head(x.features), x.truth.shape), x.truth) for x in items)

    def scores(head: nn.Module) -> list[float]:
        pairs = zip(unseen, split.test, strict=True)
        refined = mean_iou(
            (graph.refine(head(x.features), STRENGTH), x.truth) for graph, x in pairs
        )
        return [bilinear(head, split.test), refined]

    weight = max(weights, key=lambda x: bilinear(trained(split, seen, 0, x), split.train))
    ways = {
        "clicks alone": (0, False),
        f"with {weight} `cut_loss`": (weight, False),
        "through `refine`": (0, True),
    }
    table = np.array(
        [
            [scores(trained(split, seen, seed, *way)) for seed in range(SEEDS)]
            for way in ways.values()
        ]
    )
    gains = table - table[0]
    halves = stats.sem(gains, 1) * stats.t.ppf(0.975, SEEDS - 1)
    return [
        [name, title, *(f"{x:.3f} ({y:+.3f} ± {z:.3f})" for x, y, z in zip(*columns, strict=True))]
        for title, *columns in zip(ways, table.mean(1), gains.mean(1), halves, strict=True)
    ]


def compare(splits: dict[str, Split], weights: Sequence[float]) -> str:
    rows = [row for name in ("MSRC", "streets") for row in rows_of(name, splits[name], weights)]
    return markdown(["mean IoU (gain, 95% interval)", "trained", "bilinear", "refined"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("msrc", metavar="MSRC", type=Path)
    parser.add_argument("sets", metavar="SETS", type=Path)
    parser.add_argument("--weights", type=float, nargs="+", default=[0.003, 0.03, 0.3])
    arguments = parser.parse_args()
    print(compare(load_splits(arguments.msrc, arguments.sets), arguments.weights))


if __name__ == "__main__":
    main()
