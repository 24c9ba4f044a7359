"""How well `link_labels` follows nuclei and their divisions, and what it costs.

    python -m benchmarks.tasks.linking SETS [--sequences 12] [--frames 20]

SETS holds nuclei/val. Each sequence is made from the nuclei of one image, and segmented by
`objects`. A segment matches an object at an IoU of over 0.5.
"""

import argparse
import time
import tracemalloc
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np

import afgraph_torch as af

from ..common.labelled_sets import read_set
from ..common.study import markdown
from ..common.time_lapses import patches_of, time_lapse

LEAST_AREA = 30  # of an object whose steps count


def matches(labels: np.ndarray, truth: np.ndarray) -> dict[int, int | None]:
    """For each true object, the label that matches it."""
    areas, sizes = np.bincount(labels.ravel()), np.bincount(truth.ravel())
    found = dict.fromkeys(np.flatnonzero(sizes >= LEAST_AREA).tolist()[1:])
    keys, shared = np.unique(truth[truth > 0] << 32 | labels[truth > 0], return_counts=True)
    for key, both in zip(keys.tolist(), shared, strict=True):
        own, label = divmod(key, 2**32)
        if own in found and 3 * both > areas[label] + sizes[own]:
            found[own] = label
    return found


def counted(
    frames: list[np.ndarray], truths: list[np.ndarray], ours: dict, theirs: dict
) -> Counter:
    """Steps and divisions. `ours` and `theirs` are the parents."""
    counts, matched = Counter(), list(map(matches, frames, truths))
    for before, after in pairwise(matched):
        for own in before.keys() & after.keys():
            is_matched = None not in (before[own], after[own])
            counts.update(
                steps=1, matched=is_matched, kept=is_matched and before[own] == after[own]
            )
        for mother in before.keys() & {theirs.get(own) for own in after}:
            labels = [after.get(own) for own in theirs if theirs[own] == mother]
            is_matched = None not in (before[mother], *labels)
            is_right = is_matched and all(ours.get(x) == before[mother] for x in labels)
            counts.update(divisions=1, visible=is_matched, right=is_right)
    born = {label: own for frame in reversed(matched) for own, label in frame.items()}
    counts["false"] = len({ours[x] for x in ours if x in born and born[x] not in theirs})
    return counts


def sequences(root: Path, count: int, frames: int):
    """Each one's images, true labels and parents."""
    sources = [patches_of(*each) for each in zip(*read_set(root, "nuclei"), strict=True)]
    sources = [each for each in sources if len(each[0]) >= 8]
    for seed, place in enumerate(np.linspace(0, len(sources) - 1, count).astype(int)):
        parents: dict[int, int] = {}
        yield *zip(*time_lapse(*sources[place], frames, seed, parents), strict=True), parents


def accuracy(root: Path, count: int, frames: int) -> str:
    model, spent = af.AFGraph("objects", value_range="full"), Counter()
    totals = {name: Counter() for name in ("not linked", "linked", "the true masks, linked")}
    list(af.link_labels(model([np.eye(32, dtype=np.float32)] * 2)))
    for images, truths, parents in sequences(root, count, frames):
        started = time.perf_counter()
        segments = [each.numpy() for each in model(list(images))]
        spent["segmenting"] += (middle := time.perf_counter()) - started
        linked = list(links := af.link_labels(segments))
        spent["linking"] += time.perf_counter() - middle
        totals["not linked"] += counted(segments, truths, {}, parents)
        totals["linked"] += counted(linked, truths, links.parents, parents)
        shuffled = (
            np.append(0, 1 + np.random.default_rng(n).permutation(x.max()))[x]
            for n, x in enumerate(truths)
        )
        linked = list(links := af.link_labels(shuffled, background=True))
        totals["the true masks, linked"] += counted(linked, truths, links.parents, parents)
    head = ["", "matched steps that keep their label", "of all steps"]
    head += ["matched divisions with the right parent", "of all divisions", "false divisions"]
    shares = ("kept", "matched"), ("kept", "steps"), ("right", "visible"), ("right", "divisions")
    rows = [
        [name, *(f"{x[a] / max(x[b], 1):.1%} of {x[b]:,}" for a, b in shares), str(x["false"])]
        for name, x in totals.items()
    ]
    each, ratio = 1e3 * spent["linking"] / (count * frames), spent["linking"] / spent["segmenting"]
    return (
        f"{markdown(head, rows)}\n\nLinking takes {each:.1f} ms a frame: {ratio:.3f} of segmenting."
    )


def crowd(side: int = 71) -> str:
    """Over 5,000 squares, which each step on their own while the field drifts."""
    random, frames = np.random.default_rng(0), []
    for number in range(4):
        frames.append(np.zeros((20 * side + 40,) * 2, np.int32))
        corners = 20 * np.indices((side, side)).reshape(2, -1).T + 2 * number + 4
        for label, (y, x) in zip(
            random.permutation(side**2), corners + random.integers(0, 4, corners.shape), strict=True
        ):
            frames[-1][y : y + 11, x : x + 11] = label + 1
    tracemalloc.start()
    started = time.perf_counter()
    labels = [
        x[np.s_[10 + 2 * n : 20 * side + 2 * n : 20,] * 2].copy()
        for n, x in enumerate(af.link_labels(frames, background=True))
    ]
    seconds, peak = (
        (time.perf_counter() - started) / len(frames),
        tracemalloc.get_traced_memory()[1],
    )
    return (
        f"{side**2:,} objects in {frames[0].size / 1e6:.1f} megapixels: "
        f"{np.mean(labels[0] == labels[-1]):.1%} keep their label, "
        f"in {1e3 * seconds:.0f} ms a frame and {peak / 1e6:.0f} MB; "
        f"one dense matrix would take {8 * side**4 / 1e6:.0f} MB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--sequences", type=int, default=12)
    parser.add_argument("--frames", type=int, default=20)
    arguments = parser.parse_args()
    print(accuracy(arguments.root, arguments.sequences, arguments.frames), flush=True)
    print(crowd())


if __name__ == "__main__":
    main()
