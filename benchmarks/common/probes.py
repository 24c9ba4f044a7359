"""Labelled images with DINOv2's features, for the benchmarks of heads on a frozen encoder."""

from collections.abc import Iterable
from functools import cache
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

PIXELS = 200_000


class Item(NamedTuple):
    """`(3, H, W)` colours in [0, 1], `(D, h, w)` features, and `(H, W)` classes or -1."""

    rgb: Tensor
    features: Tensor
    truth: Tensor


class Split(NamedTuple):
    train: list[Item]
    test: list[Item]
    n_classes: int


@cache
def encoder() -> Encoder:
    return Encoder("dinov2")


def item(path: Path, truth: np.ndarray) -> Item:
    size = working_size(*truth.shape, PIXELS)[::-1]
    pixels = np.array(Image.open(path).convert("RGB").resize(size, Image.Resampling.BOX))
    labels = Image.fromarray(truth.astype(np.int32)).resize(size, Image.Resampling.NEAREST)
    rgb = torch.from_numpy(pixels).permute(2, 0, 1) / 255
    return Item(rgb, encoder()([rgb])[0], torch.from_numpy(np.array(labels)).long())


def msrc(root: Path) -> Split:
    """Take every other image for training. Classes that only one half holds count as void."""
    data = af.datasets.MSRC(root, "classes")
    truths = [data.ground_truths(n)[0].numpy() for n in range(len(data))]
    halves = (np.concatenate([np.unique(x) for x in truths[first::2]]) for first in (0, 1))
    shared = np.setdiff1d(np.intersect1d(*halves), [-1])
    items = [
        item(x, np.where(np.isin(y, shared), y, -1))
        for x, y in zip(data.images, truths, strict=True)
    ]
    return Split(items[::2], items[1::2], len(data.classes))


def folder(root: Path, masks: str, n_classes: int, step: int) -> Split:
    """Read `classes/`, where 255 is void; or `masks/`, as objects against the background."""

    def read(path: Path) -> Item:
        truth = np.array(Image.open(path.parents[1] / masks / f"{path.stem}.png"), int)
        return item(path, truth > 0 if masks == "masks" else np.where(truth == 255, -1, truth))

    train, val = (sorted(root.glob(f"{name}/images/*")) for name in ("train", "val"))
    return Split(list(map(read, train[::step])), list(map(read, val)), n_classes)


def load_splits(msrc_root: Path, sets: Path) -> dict[str, Split]:
    return {
        "MSRC": msrc(msrc_root),
        "streets": folder(sets / "streets", "classes", 11, 2),
        "coco": folder(sets / "coco", "masks", 2, 4),
    }


def mean_iou(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    """Score `(C, H, W)` scores against their `(H, W)` truths, pooled over the images."""
    table = 0
    for scores, truth in pairs:
        keys = (truth * len(scores) + scores.max(0).indices)[truth >= 0]
        table = table + keys.bincount(minlength=len(scores) ** 2).view(len(scores), -1)
    both, present = table.diag(), table.sum(1) > 0
    return float((both / (table.sum(0) + table.sum(1) - both))[present].mean())


def enlarged(scores: Tensor, size: tuple[int, ...]) -> Tensor:
    return interpolate(scores[None], size, mode="bilinear")[0]
