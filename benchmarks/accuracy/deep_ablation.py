"""What each part of the deep preset earns, and what more would, on BSDS500 val. It resumes.

    python -m benchmarks.accuracy.deep_ablation DIR [--shorter WEIGHTS] -o results

WEIGHTS comes from `afgraph fit DIR --preset deep --steps 1000`.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

from torch import Tensor
from torch.nn.functional import interpolate

from afgraph_torch.datasets import BSDS500
from afgraph_torch.graphs.features import describe_nodes
from afgraph_torch.graphs.stage import ImageBatch
from afgraph_torch.images.canvas import Canvas
from afgraph_torch.models.base import BoundaryModel
from afgraph_torch.models.contour import merging
from afgraph_torch.models.contour.cues import edge_maps, pixel_cues
from afgraph_torch.models.deep.network import DeepNet
from afgraph_torch.pipeline import algorithm

from ..common.study import Study, ablation_table, make_model

VARIANTS = {
    "the preset": {},
    "on the superpixels of `parallel`": {"oversegmenter": "parallel"},
    "without KSC edges": {"graph": None},
}
SECOND_SCALE = 0.6


def with_mirror(net: DeepNet, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
    cues, mirrored = pixel_cues(rgb, canvas), canvas.mirror(rgb)
    logits, appearance = net(rgb, cues, canvas)
    again, _ = net(mirrored, pixel_cues(mirrored, canvas), canvas)
    logits = (logits + canvas.halved.mirror(again)) / 2
    return edge_maps(logits, cues, canvas), appearance.contiguous()


def with_second_scale(net: DeepNet, rgb: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
    cues = pixel_cues(rgb, canvas)
    logits, appearance = net(rgb, cues, canvas)
    small = interpolate(rgb, scale_factor=SECOND_SCALE, mode="bilinear", antialias=True)
    again, _ = net(small, pixel_cues(small), Canvas([small.shape[2:]], small.device))
    logits = (2 * logits + interpolate(again, logits.shape[2:], mode="bilinear")) / 3
    return edge_maps(logits, cues, canvas), appearance.contiguous()


def appearance_for_ksc(model: BoundaryModel):
    """Give the affinity graph nodes that are described by the learned appearance, not by Lab."""
    describe, affinity_edges, batches = algorithm.build_batch, algorithm.affinity_edges, {}

    def remembered(*arguments) -> ImageBatch:
        batch = describe(*arguments)
        batches[batch.nodes] = batch
        return batch

    def on_appearance(graph, nodes, *rest):
        batch = batches.pop(nodes)
        means = batch.cells.mean_into_nodes(model.statistics(batch).cells[..., 1:])
        return affinity_edges(graph, describe_nodes(means, batch.cells, nodes.seed), *rest)

    return patch.multiple(algorithm, build_batch=remembered, affinity_edges=on_appearance)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--shorter", type=Path, metavar="WEIGHTS")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    study = Study(BSDS500(arguments.root, "val"), 1, arguments.output)
    variants = dict(VARIANTS)
    if arguments.shorter:
        variants["a quarter of the fit"] = {"weights": arguments.shorter}
    results = {name: study.sweeps(make_model(preset="deep", **o)) for name, o in variants.items()}

    model = make_model(preset="deep")
    for name, change in {
        "without the learned merging round": patch.object(merging, "SECOND_ROUND", 1),
        "with KSC on the learned appearance": appearance_for_ksc(model.adjacency),
        "with a pass on the mirror image": patch.object(DeepNet, "maps", with_mirror),
        "with a pass at 0.6 of the size": patch.object(DeepNet, "maps", with_second_scale),
    }.items():
        with change:
            results[name] = study.sweeps(model, name)
    print(ablation_table(results))


if __name__ == "__main__":
    main()
