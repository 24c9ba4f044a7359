"""Pixel accuracy of 21 shared classes on MSRC, matched one to one to those of its colour masks.

python -m benchmarks.shared_classes DIR [--preset deep]
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

import afgraph_torch as af

N_CLASSES = 21


def accuracy(found: list[np.ndarray], truths: list[np.ndarray]) -> float:
    """Over the pixels that are not void."""
    ours, theirs = (np.concatenate([np.ravel(each) for each in maps]) for maps in (found, truths))
    known = theirs >= 0
    kinds = np.searchsorted(np.flatnonzero(np.bincount(theirs[known])), theirs[known])
    table = np.bincount(kinds * N_CLASSES + ours[known], minlength=(kinds.max() + 1) * N_CLASSES)
    table = table.reshape(-1, N_CLASSES)
    return table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--preset", default="deep")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    dataset = af.datasets.MSRC(arguments.root, "colour")
    truths = [dataset.ground_truths(index)[0].numpy() for index in range(len(dataset))]
    labels = af.segment(dataset.images, preset=arguments.preset)
    for seed in range(arguments.seeds):
        classes = af.SegmentClasses(N_CLASSES, preset=arguments.preset, seed=seed)
        found = classes.fit(dataset.images, labels)(dataset.images, labels)
        print(f"seed {seed}: {accuracy([each.numpy() for each in found], truths):.3f}")


if __name__ == "__main__":
    main()
