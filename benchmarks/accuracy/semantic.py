"""The preset `semantic` beside other ways to segment with the same features: scores and times.

    python -m benchmarks.accuracy.semantic MSRC SETS [--encoder dinov2]

SETS holds coco/val and streets/val. The peer needs `pip install ncut_pytorch`. The score is the
best of six cuts: the covering of MSRC's cleaned masks (every third image) or of the streets'
classes (every second), and the overlap of each COCO object that fills 1% of its image.
Times leave out the encoder, which runs once for all methods.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate

import afgraph_torch as af
from afgraph_torch.features.encoder import Encoder
from afgraph_torch.images.working import working_size

from ..common.labelled_sets import seconds_by_turns
from ..common.study import markdown

COUNTS = (2, 3, 4, 6, 8, 12)
PIXELS = 200_000
N_TIMED = 12

Cuts = Callable[[Tensor, Tensor, Sequence[int | None]], list[Tensor]]
"""From an image and its features, to a label map for each k; None is the automatic k."""


class Case(NamedTuple):
    """An image, its `(H, W)` ground truth with -1 for void, and whether that holds objects."""

    image: Tensor
    truth: np.ndarray
    has_objects: bool


def reduced(path: Path, truth: np.ndarray, has_objects: bool = False) -> Case:
    size = working_size(*truth.shape, PIXELS)[::-1]
    image = np.array(Image.open(path).convert("RGB").resize(size, Image.Resampling.BOX))
    labels = Image.fromarray(truth.astype(np.int32)).resize(size, Image.Resampling.NEAREST)
    return Case(torch.from_numpy(image).permute(2, 0, 1), np.array(labels), has_objects)


def msrc(root: Path) -> Iterator[Case]:
    dataset = af.datasets.MSRC(root)
    for index in range(0, len(dataset), 3):
        yield reduced(dataset.images[index], dataset.ground_truths(index)[0].numpy())


def folder(root: Path, masks: str, step: int) -> Iterator[Case]:
    for path in sorted((root / "images").iterdir())[::step]:
        truth = np.array(Image.open(root / masks / f"{path.stem}.png"), int)
        has_objects = masks == "masks"
        yield reduced(
            path, truth if has_objects else np.where(truth == 255, -1, truth), has_objects
        )


def score(labels: Tensor, case: Case) -> np.ndarray:
    """Return each object's best IoU, or the image's covering as the only entry."""
    known = case.truth >= 0
    shared = np.zeros((int(labels.max()) + 1, case.truth.max() + 1))
    np.add.at(shared, (labels.numpy()[known], case.truth[known]), 1)
    areas = shared.sum(0)
    best = (shared / (shared.sum(1, keepdims=True) + areas - shared).clip(1)).max(0)
    if case.has_objects:
        return best[1:][areas[1:] >= 0.01 * case.truth.size]
    return np.array([best @ areas / areas.sum()])


def ours(preset: str, with_features: bool, **options: None) -> Cuts:
    model = af.AFGraph(preset, **options)

    def cuts(image: Tensor, features: Tensor, counts: Sequence[int | None]) -> list[Tensor]:
        embedding = model.embed(image, features=features if with_features else None)
        return [embedding.cut(k) for k in counts]

    return cuts


def ncut(image: Tensor, features: Tensor, counts: Sequence[int | None]) -> list[Tensor]:
    """The peer's k-way cut of the patches, with its scores enlarged bilinearly."""
    from ncut_pytorch import Ncut, kway_ncut

    vectors = Ncut(n_eig=20).fit_transform(features.flatten(1).T.contiguous())
    scores = (kway_ncut(vectors[:, : k or 8]).T.unflatten(1, features.shape[1:]) for k in counts)
    return [interpolate(x[None], image.shape[1:], mode="bilinear")[0].argmax(0) for x in scores]


def scores(method: Cuts, cases: Sequence[Case], features: Sequence[Tensor]) -> tuple[float, float]:
    """Return the mean score for the best of the six cuts, and that at the automatic k."""
    tables = [
        np.array([score(labels, case) for labels in method(case.image, maps, [*COUNTS, None])])
        for case, maps in zip(cases, features, strict=True)
    ]
    table = np.hstack(tables)
    return table[:-1].max(0).mean(), table[-1].mean()


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("msrc", metavar="MSRC", type=Path)
    parser.add_argument("sets", metavar="SETS", type=Path)
    parser.add_argument("--encoder", default="dinov2")
    parser.add_argument("--methods", nargs="+", help="the first words of those to run")
    arguments = parser.parse_args()
    sets = {
        "MSRC": list(msrc(arguments.msrc)),
        "coco": list(folder(arguments.sets / "coco/val", "masks", 1)),
        "streets": list(folder(arguments.sets / "streets/val", "classes", 2)),
    }
    methods = {
        "semantic": ours("semantic", True),
        "semantic with graph=None": ours("semantic", True, graph=None),
        "parallel with features=": ours("parallel", True),
        "parallel": ours("parallel", False),
        "deep": ours("deep", False),
        "ncut_pytorch, with k = 8 as automatic": ncut,
    }
    if arguments.methods:
        methods = {x: y for x, y in methods.items() if x.startswith(tuple(arguments.methods))}

    encoder = Encoder(arguments.encoder)
    encoder.load()
    start = time.perf_counter()
    features = {name: encoder([x.image / 255 for x in cases]) for name, cases in sets.items()}
    encoding = (time.perf_counter() - start) / sum(map(len, sets.values()))
    timed = list(zip(sets["coco"], features["coco"], strict=True))[:N_TIMED]
    seconds = seconds_by_turns({
        name: lambda method=method: [method(case.image, maps, [8]) for case, maps in timed]
        for name, method in methods.items()
    })  # fmt: skip

    rows = []
    for name, method in methods.items():
        table = np.array([scores(method, cases, features[x]) for x, cases in sets.items()])
        cells = [f"{best:.3f} / {automatic:.3f}" for best, automatic in [*table, table.mean(0)]]
        rows.append([name, *cells, f"{1e3 * seconds[name] / len(timed):.0f}"])
    print(markdown(["best of six / automatic k", *sets, "mean", "ms at k = 8"], rows))
    print(f"The encoder takes {1e3 * encoding:.0f} ms an image.")


if __name__ == "__main__":
    main()
