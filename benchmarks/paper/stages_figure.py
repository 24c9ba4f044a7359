"""The figure of AF-graph's stages, on a photograph from scikit-image.

python -m benchmarks.paper.stages_figure docs/pictures/stages.jpg
"""

import argparse

import numpy as np
import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.ndimage import center_of_mass
from skimage import data
from skimage.segmentation import mark_boundaries

import afgraph_torch as af
from afgraph_torch.api.inputs import Inputs
from afgraph_torch.api.model import pipeline_of
from afgraph_torch.engine.devices import CPU
from afgraph_torch.graphs.fusion import affinity_edges, select_affinity_nodes
from afgraph_torch.images.overlays import mean_colour
from afgraph_torch.pipeline.algorithm import build_batch

SCALE, K = 2, 7  # the scale that is drawn, and the number of segments


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture")
    picture = parser.parse_args().picture
    image, model = data.coffee(), af.AFGraph()
    inputs = Inputs(pipeline := pipeline_of(model), CPU, image)
    batch = build_batch(pipeline, [inputs.prepare(entry, map) for entry in inputs], CPU)
    cells, embedding = batch.cells, model.embed(image)
    nodes = cells.members[0, :, SCALE][cells.pixels[0]].numpy()
    own = np.unique(nodes)
    places = np.zeros((cells.size, 2))
    places[own] = np.fliplr(center_of_mass(np.ones(nodes.shape), nodes, own))
    chosen = select_affinity_nodes(model.selector, batch.nodes, cells.size)
    similar = affinity_edges(model.graph, batch.nodes, chosen, model.options.neighbours)
    far = torch.cat([pairs[:, weights > 0] for pairs, weights in similar], 1)
    vectors, segments = embedding.pixels(4)[1:].permute(1, 2, 0).numpy(), embedding.cut(K).numpy()
    low, high = np.percentile(vectors, [2, 98], (0, 1))
    panels = {
        "1. superpixels, at several scales": mark_boundaries(image, nodes, mode="thick"),
        "2. edges between neighbours": image // 2,
        "3. edges between alike nodes": image // 2,
        "4. the fused graph's eigenvectors": ((vectors - low) / (high - low)).clip(0, 1),
        "5. segments": mark_boundaries(
            np.array(mean_colour(image, segments)), segments, mode="thick"
        ),
    }
    figure = Figure(figsize=(13, 2.05), layout="constrained")
    row = figure.subplots(1, len(panels))
    for axes, (title, shown) in zip(row, panels.items(), strict=True):
        axes.imshow(shown)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    for axes, pairs, colour in ((row[1], cells.edges, "white"), (row[2], far, "cyan")):
        pairs = pairs.T.numpy()[np.isin(pairs.numpy(), own).all(0)]
        axes.add_collection(LineCollection(places[pairs], colors=colour, linewidths=0.5))
        axes.scatter(*places[np.unique(pairs)].T, s=3, color=colour)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main()
