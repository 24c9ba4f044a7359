"""What each part of the deep preset earns, and what more would, on BSDS500 val. It resumes.

    python -m benchmarks.deep_ablation DIR [--shorter WEIGHTS] -o results

WEIGHTS comes from `afgraph fit DIR --preset deep --steps 1000`.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

from torch import Tensor
from torch.nn.functional import interpolate

from afgraph_torch import algorithm
from afgraph_torch.contour.borders import read_borders
from afgraph_torch.contour.cues import pixel_cues
from afgraph_torch.contour.deep_net import DeepNet
from afgraph_torch.datasets import BSDS500
from afgraph_torch.graphs.features import describe_nodes
from afgraph_torch.graphs.scene import Scene
from afgraph_torch.images.canvas import Canvas
from afgraph_torch.partition import hierarchy

from .study import Study, ablation_table, make_model

VARIANTS = {
    "the preset": {},
    "on the superpixels of `parallel`": {"oversegmenter": "parallel"},
    "without KSC edges": {"graph": None},
}
SECOND_SCALE = 0.6


def with_mirror(net: DeepNet, rgb: Tensor, cues: Tensor, canvas: Canvas) -> tuple[Tensor, Tensor]:
    logits, appearance = net(rgb, cues, canvas)
    mirrored = canvas.mirror(rgb)
    again, _ = net(mirrored, pixel_cues(mirrored, canvas), canvas)
    return (logits + canvas.halved.mirror(again)) / 2, appearance


def with_second_scale(
    net: DeepNet, rgb: Tensor, cues: Tensor, canvas: Canvas
) -> tuple[Tensor, Tensor]:
    logits, appearance = net(rgb, cues, canvas)
    small = interpolate(rgb, scale_factor=SECOND_SCALE, mode="bilinear", antialias=True)
    again, _ = net(small, pixel_cues(small), Canvas([small.shape[2:]], small.device))
    return (2 * logits + interpolate(again, logits.shape[2:], mode="bilinear")) / 3, appearance


def appearance_for_ksc(net: DeepNet):
    """Give the affinity graph nodes that are described by the learned appearance, not by Lab."""
    describe, affinity_edges, scenes = algorithm.build_scene, algorithm.affinity_edges, {}

    def remembered(*arguments) -> Scene:
        scene = describe(*arguments)
        scenes[scene.nodes] = scene
        return scene

    def on_appearance(graph, nodes, *rest):
        scene = scenes.pop(nodes)
        means = scene.cells.mean_into_nodes(read_borders(net, scene).cells[..., 1:])
        return affinity_edges(graph, describe_nodes(means, scene.cells, nodes.seed), *rest)

    return patch.multiple(algorithm, build_scene=remembered, affinity_edges=on_appearance)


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
        "without the learned merging round": patch.object(hierarchy, "SECOND_ROUND", 1),
        "with KSC on the learned appearance": appearance_for_ksc(model.adjacency.edges),
        "with a pass on the mirror image": patch.object(DeepNet, "look", with_mirror),
        "with a pass at 0.6 of the size": patch.object(DeepNet, "look", with_second_scale),
    }.items():
        with change:
            results[name] = study.sweeps(model, name)
    print(ablation_table(results))


if __name__ == "__main__":
    main()
