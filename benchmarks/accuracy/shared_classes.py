"""Pixel accuracy of shared classes, matched one to one to the true ones.

python -m benchmarks.accuracy.shared_classes MSRC [--preset deep]
python -m benchmarks.accuracy.shared_classes DIR --preset objects --classes 5

DIR has images/ and classes/.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.optimize import linear_sum_assignment

import afgraph_torch as af


def accuracy(found: list[np.ndarray], truths: list[np.ndarray], count: int) -> float:
    """Over the pixels that are not void."""
    ours, theirs = (np.concatenate([np.ravel(each) for each in maps]) for maps in (found, truths))
    known = theirs >= 0
    kinds = np.searchsorted(np.flatnonzero(np.bincount(theirs[known])), theirs[known])
    table = np.bincount(kinds * count + ours[known], minlength=(kinds.max() + 1) * count)
    table = table.reshape(-1, count)
    return table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()


def labelled(root: Path) -> tuple[list[Path], list[np.ndarray]]:
    """MSRC's colour masks; or those in `classes/`, where 255 is void."""
    if not (root / "classes").is_dir():
        dataset = af.datasets.MSRC(root, "colour")
        return dataset.images, [dataset.ground_truths(n)[0].numpy() for n in range(len(dataset))]
    images = sorted((root / "images").iterdir())
    maps = (np.array(Image.open(root / f"classes/{x.stem}.png"), int) for x in images)
    return images, [np.where(each == 255, -1, each) for each in maps]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--preset", default="deep")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--classes", type=int, default=21)
    arguments = parser.parse_args()
    images, truths = labelled(arguments.root)
    labels = af.segment(images, preset=arguments.preset)
    for seed in range(arguments.seeds):
        classes = af.SegmentClasses(arguments.classes, preset=arguments.preset, seed=seed)
        found = classes.fit(images, labels)(images, labels)
        score = accuracy([each.numpy() for each in found], truths, arguments.classes)
        print(f"seed {seed}: {score:.3f}")


if __name__ == "__main__":
    main()
