"""Whether the report's `doubt` puts the worst images first, for the finder and the classifier.

    python -m benchmarks.tasks.doubt SETS [--draws 3]

Each draw learns from three images of a set's val split, and runs on the others with `report=True`.
An image's true quality is its F1 score, or its share of right pixels. The table counts how many of
the worst tenth are in the most doubtful fifth, each at least one image, over all draws.
"""

import argparse
import csv
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.stats import spearmanr

import afgraph_torch as af

from ..common.labelled_sets import least_area, read_set
from ..common.study import markdown
from . import scribbles
from .finder import N_EXAMPLES, matches

OBJECT_SETS = ("nuclei", "particles", "clothes", "pebbles", "alloys", "axons")
CLASS_SETS = ("streets", "aerial")


def doubt_and_quality(
    model: af.ObjectFinder | af.PixelClassifier,
    images: Sequence[np.ndarray],
    quality: Callable[[np.ndarray, int], float],
) -> np.ndarray:
    """Return a row for each image, in the report's order."""
    with tempfile.TemporaryDirectory() as folder:
        for number, image in enumerate(images):
            Image.fromarray(image).save(f"{folder}/{number}.png", compress_level=1)
        run = af.segment_files(folder, f"{folder}/out", model=model, report=True)
        qualities = {f"{x.name}.png": quality(run.labels(x), int(x.name)) for x in run.records}
        rows = csv.DictReader((run.folder / "summary.csv").read_text().splitlines())
        return np.array([[float(row["doubt"]), qualities[row["image"]]] for row in rows])


def finder_draws(root: Path, name: str, count: int) -> Iterator[np.ndarray]:
    (paths, truths), random = read_set(root, name), np.random.default_rng(0)
    images = [np.array(Image.open(path).convert("RGB")) for path in paths]
    while count:
        chosen, rest = np.split(random.permutation(len(images)), [N_EXAMPLES])
        if any((truths[n] == 0).any() for n in chosen):
            finder = af.ObjectFinder().fit([images[n] for n in chosen], [truths[n] for n in chosen])

            def f1(labels: np.ndarray, place: int, rest: np.ndarray = rest) -> float:
                counts = matches(labels, truths[rest[place]], least_area(name))
                return 2 * counts[0] / (counts[0] + counts.sum()) if counts.any() else 1

            yield doubt_and_quality(finder, [images[n] for n in rest], f1)
            count -= 1


def classifier_draws(root: Path, name: str, count: int) -> Iterator[np.ndarray]:
    images, truths = scribbles.read_set(root / name / "val", most=100)
    for chosen, rest, marks in scribbles.draws(truths, count):

        def accuracy(labels: np.ndarray, place: int, rest: np.ndarray = rest) -> float:
            return (labels == (truth := truths[rest[place]]))[truth > 0].mean()

        classifier = af.PixelClassifier().fit([images[n] for n in chosen], marks)
        yield doubt_and_quality(classifier, [images[n] for n in rest], accuracy)


def row_of(title: str, draws: Sequence[np.ndarray]) -> list[str]:
    worst = [each[:, 1].argsort()[: max(round(len(each) / 10), 1)] for each in draws]
    caught = np.hstack([x < max(round(len(y) / 5), 1) for x, y in zip(worst, draws, strict=True)])
    correlation = np.nanmean([-spearmanr(each).statistic for each in draws])
    return [title, f"{caught.sum()} of {len(caught)}", f"{caught.mean():.0%}", f"{correlation:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--draws", type=int, default=3)
    arguments, rows = parser.parse_args(), []
    for title, names, draw in (
        ("the finder", OBJECT_SETS, finder_draws),
        ("the classifier", CLASS_SETS, classifier_draws),
    ):
        found = {name: list(draw(arguments.root, name, arguments.draws)) for name in names}
        rows += [row_of(name, own) for name, own in found.items()]
        rows.append(row_of(title, [each for own in found.values() for each in own]))
    print(markdown(["", "caught", "share", "Spearman"], rows))


if __name__ == "__main__":
    main()
