"""What a user might write. mypy checks it: each `ignore` marks a mistake that must be caught."""

from pathlib import Path
from typing import assert_type

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import afgraph_torch as af


def right(photo: Image.Image, array: np.ndarray, paths: list[Path], preset: str) -> None:
    assert_type(af.segment("photo.jpg"), Tensor)
    assert_type(af.segment(photo, 5, preset="deep", detail=2, device="cuda"), Tensor)
    assert_type(af.segment(torch.rand(8, 3, 32, 32), 5, preset=preset), Tensor)
    assert_type(af.segment(paths, kernel="gaussian", graph=None), list[Tensor])

    model = af.AFGraph("parallel", selector=lambda nodes: nodes.areas < 500)
    superpixels = model.oversegment(photo, mask=array)
    assert_type(model(photo, superpixels=superpixels), Tensor)
    assert_type(model(paths, 5), list[Tensor])
    assert_type(model.embed(photo).soft(markers=array), Tensor)
    assert_type(model.embed(paths).hierarchy().cut(threshold=0.4), list[Tensor])

    labels = model(photo)
    assert_type(af.SegmentClasses(4).fit(paths)(photo), Tensor)
    assert_type(af.region_graph(labels, features=array).edge_index, Tensor)
    assert_type(af.paint_regions(af.pool_regions(array, labels), labels), Tensor)
    assert_type(af.metrics.evaluate(labels, [array])["pri"], float)
    af.transforms.AddSegments(5, preset="fast", seed=3)

    run = af.segment_files(paths, "out", preset="objects", table=True, working_pixels=10_000)
    assert_type(run.records[0], af.Record)
    assert_type(af.measure_regions(labels, photo), dict[str, np.ndarray])
    assert_type(model.embed(photo).proposals(5), af.Proposals)
    assert_type(af.ObjectFinder().predict(photo), af.Objects)


def wrong(paths: list[Path]) -> None:
    af.segment_files(paths, "out", tabel=True)  # type: ignore[call-arg]
    af.segment(3)  # type: ignore[call-overload]
    af.segment(paths).max()  # type: ignore[attr-defined]
    af.segment(paths, kernal="linear")  # type: ignore[call-overload]
    af.AFGraph(kernel="cubic")  # type: ignore[arg-type]
    af.AFGraph()(paths, "five")  # type: ignore[call-overload]
    af.AFGraph().embed(paths).cut(detail="more")  # type: ignore[arg-type]
