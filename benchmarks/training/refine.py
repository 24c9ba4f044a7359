"""`refine` on the scores of a linear probe, beside a Gaussian blur and a dense CRF.

    python -m benchmarks.training.refine MSRC SETS [--only scores memory]

The dense conditional random field (CRF) needs `pip install pydensecrf2`. The probe reads DINOv2,
and is fitted on half of a set's training images. Each method's setting is chosen, for each set,
on 20 of the other half. Times include building the graph, but not the encoder.
"""

import argparse
import itertools
import multiprocessing
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from kornia.filters import gaussian_blur2d
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, one_hot

import afgraph_torch as af

from ..common.probes import Item, Split, enlarged, load_splits, mean_iou
from ..common.study import markdown

N_TUNING = 20
STRENGTHS = (0.1, 0.3, 0.6, 1.0, 3.0)
SIGMAS = (0.3, 0.5, 0.8, 1.2)  # in patches
CRF_SETTINGS = list(itertools.product((15, 40), (5, 12), (1.5, 4)))

Method = Callable[[Item, Tensor, Any], Tensor]
"""From an image, its coarse probabilities and a setting, to `(C, H, W)` scores."""


def fit_probe(items: Sequence[Item], count: int) -> Callable[[Item], Tensor]:
    def shares(item: Item) -> Tensor:
        exact = one_hot(item.truth + 1, count + 1)[..., 1:].permute(2, 0, 1).float()
        return adaptive_avg_pool2d(exact, item.features.shape[1:]).flatten(1).T

    x, y = (
        torch.cat([each.features.flatten(1).T for each in items]),
        torch.cat(list(map(shares, items))),
    )
    known = y.sum(1) > 0.5
    probe = LogisticRegression(C=0.001, max_iter=300).fit(x[known], y[known].argmax(1))

    def probabilities(item: Item) -> Tensor:
        scores = torch.zeros(count, item.features[0].numel())
        found = probe.predict_proba(item.features.flatten(1).T)
        scores[probe.classes_] = torch.tensor(found).float().T
        return scores.unflatten(1, item.features.shape[1:])

    return probabilities


def blurred(item: Item, scores: Tensor, sigma: float) -> Tensor:
    smooth = gaussian_blur2d(scores[None], 9, (sigma, sigma), "replicate")[0]
    return enlarged(smooth, item.truth.shape)


def dense_crf(item: Item, scores: Tensor, setting: tuple[float, float, float]) -> Tensor:
    """Run five steps, with the bilateral kernel's width in pixels and in colour, and its weight."""
    from pydensecrf.densecrf import DenseCRF2D

    (height, width), (pixels, colour, weight) = item.truth.shape, setting
    field, energies = (
        DenseCRF2D(width, height, len(scores)),
        -(enlarged(scores, (height, width)) + 1e-5).log(),
    )
    field.setUnaryEnergy(np.ascontiguousarray(energies.flatten(1)))
    field.addPairwiseGaussian(3, 3)
    rgb = np.ascontiguousarray((255 * item.rgb).round().byte().permute(1, 2, 0))
    field.addPairwiseBilateral(pixels, colour, rgb, weight)
    return torch.tensor(np.array(field.inference(5))).view(-1, height, width)


@cache
def refined_by(preset: str) -> Method:
    model = af.AFGraph(preset)

    def refine(item: Item, scores: Tensor, strength: float) -> Tensor:
        features = item.features if preset == "semantic" else None
        return model.embed(item.rgb, features=features).refine(scores, strength)

    return refine


def compare(splits: dict[str, Split]) -> str:
    methods: dict[str, tuple[Method, Sequence[Any]]] = {
        "bilinear": (lambda item, scores, _: enlarged(scores, item.truth.shape), [None]),
        "Gaussian blur": (blurred, SIGMAS),
        "dense CRF": (dense_crf, CRF_SETTINGS),
        **{f"`{x}`": (refined_by(x), STRENGTHS) for x in ("parallel", "semantic", "deep")},
        "`parallel` at the default strength": (refined_by("parallel"), [1.0]),
    }
    probes = {name: fit_probe(x.train[::2], x.n_classes) for name, x in splits.items()}
    rows = []
    for title, (method, settings) in methods.items():
        cells, values, spent = [], [], {}
        for name, split in splits.items():

            def score(items: Sequence[Item], setting: Any, run=method, probe=probes[name]) -> float:
                return mean_iou((run(x, probe(x), setting), x.truth) for x in items)

            tuning = split.train[1::2]
            tuning = [tuning[n * len(tuning) // N_TUNING] for n in range(N_TUNING)]
            best = max(settings, key=lambda setting, items=tuning: score(items, setting))
            values.append(score(split.test, best))
            cells.append(f"{values[-1]:.3f} at {best}")
            timed = [(x, probes[name](x)) for x in split.test[:10]]
            start = time.perf_counter()
            for item, scores in timed:
                method(item, scores, best)
            spent[name] = (time.perf_counter() - start) / len(timed)
        rows.append(
            [title, *cells, f"{np.mean(values):.3f}", *(f"{1e3 * x:.0f}" for x in spent.values())]
        )
    return markdown(["mean IoU", *splits, "mean", *(f"ms, {name}" for name in splits)], rows)


def peak_over_result(count: int, has_gradients: bool, has_mask: bool) -> float:
    """Refine 384 channels for `count` images, and return the added peak over the result's size."""
    images, mask = torch.rand(count, 3, 321, 481), torch.ones(321, 481).triu(-250) > 0
    embedding = af.AFGraph("parallel").embed(images, mask=mask if has_mask else None)
    scores = torch.rand(count, 384, 23, 34, requires_grad=has_gradients)
    embedding.refine(scores[:, :1])
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before, result = psutil.Process().memory_info().rss, embedding.refine(scores)
    status = Path("/proc/self/status").read_text()
    return (1024 * int(status.split("VmHWM:")[1].split()[0]) - before) / result.nbytes


def memory() -> str:
    cases = list(itertools.product((1, 4), (False, True), (False, True)))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        peaks = pool.starmap(peak_over_result, cases, 1)
    rows = [[*map(str, case), f"{peak:.2f}"] for case, peak in zip(cases, peaks, strict=True)]
    return markdown(["images", "gradients", "mask", "peak over the result"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("msrc", metavar="MSRC", type=Path)
    parser.add_argument("sets", metavar="SETS", type=Path)
    parser.add_argument("--only", nargs="+", default=["scores", "memory"])
    arguments = parser.parse_args()
    if "scores" in arguments.only:
        print(compare(load_splits(arguments.msrc, arguments.sets)), flush=True)
    if "memory" in arguments.only:
        print(memory())


if __name__ == "__main__":
    main()
