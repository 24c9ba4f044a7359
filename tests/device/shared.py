import os

import pytest
import torch

from ..samples import photo, tensor

GPU = "sim" if os.environ.get("AFGRAPH_STAND_IN") else "cuda"
NAMES = ("coffee", "astronaut", "chelsea", "rocket")
# The stand-in is slow, and one of the variants covers `contour` there.
PRESETS = pytest.mark.parametrize(
    "preset", ["paper", "parallel", "deep", "objects", "semantic", *["contour"] * (GPU == "cuda")]
)
VARIANTS = pytest.mark.parametrize(
    "options",
    [
        {"preset": "contour", "working_pixels": 500},
        {"selector": "ssc-omp", "graph": "l0", "adjacency": "reconstruction"},
        {"selector": "kmeans", "graph": "l1", "prune_adjacency": True},
        {"selector": "area", "graph": "l2", "fusion": "add", "kmeans": "fast-pytorch-kmeans"},
        {"selector": "affinity-propagation", "graph": "lrr", "partition": "hierarchy"},
        {"selector": "all", "kernel": "gaussian", "adjacency": None},
        {"selector": "area", "kernel": "polynomial", "kernel_degree": 4},
        {"qp": "projected-gradient", "alpha": 0.1},
    ],
    ids=str,
)


def sixteen(size=(200, 140)):
    photos = [tensor(photo(name, size)) for name in NAMES]
    return torch.stack([each.flip(dims) for each in photos for dims in ([], [1], [2], [1, 2])])
