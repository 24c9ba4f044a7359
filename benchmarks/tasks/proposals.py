"""Mean overlap of ranked proposals, their cost, and SAM 2.1's automatic masks beside them.

    python -m benchmarks.tasks.proposals SETS [--sets coco ...] [--sam coco pebbles ...]

SETS holds a folder for each set, with val/images and val/masks. `--sam` takes the first image of
each named set. It needs `transformers`, and minutes of a core for each image.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import afgraph_torch as af
from afgraph_torch.metrics.objects import best_overlaps, running_overlaps

from ..common.labelled_sets import least_area, read_set, seconds_by_turns
from ..common.study import markdown

SETS = ("coco", "streets", "nuclei", "particles", "clothes", "pebbles", "alloys", "axons")
COUNTS = (100, 300)

SAM = "facebook/sam2.1-hiera-tiny"
SAM_THRESHOLDS = {"default": (0.88, 0.95), "loose": (0.5, 0.7)}  # predicted IoU, and stability
SAM_GRID, SAM_BATCH, SAM_BOX_IOU = 32, 64, 0.7  # the defaults of its automatic mask generator


def overlaps(masks: np.ndarray, truth: np.ndarray, name: str) -> np.ndarray:
    """`(2, K)`: each object's best IoU with the first 100, and the first 300."""
    running = running_overlaps(masks, truth, least_area(name))
    return running[np.minimum(COUNTS, len(masks))]


def scores(model: af.AFGraph, root: Path, sets: list[str]) -> str:
    columns = []
    for name in sets:
        found = []
        for image, truth in zip(*read_set(root, name), strict=True):
            embedding = model.embed(image)
            cut = best_overlaps(embedding.cut(), truth, least_area(name))
            masks = embedding.proposals(max(COUNTS)).masks.numpy()
            found.append(np.vstack([cut, overlaps(masks, truth, name)]))
        columns.append(np.hstack(found).mean(1))
    table = np.column_stack([*columns, np.mean(columns, 0)])
    titles = ["the automatic cut", *(f"{count} proposals" for count in COUNTS)]
    rows = [[title, *(f"{x:.3f}" for x in row)] for title, row in zip(titles, table, strict=True)]
    return markdown(["mean overlap", *sets, "mean"], rows)


def cost(model: af.AFGraph, root: Path, sets: list[str]) -> str:
    images = [
        np.array(Image.open(x).convert("RGB")) for s in sets for x in read_set(root, s)[0][:2]
    ]
    spent = seconds_by_turns({
        "the automatic cut": lambda: model(images),
        "300 proposals": lambda: model.embed(images).proposals(300),
    })  # fmt: skip
    base = spent["the automatic cut"]
    rows = [[name, f"{1e3 * x / len(images):.0f}", f"{x / base:.2f}"] for name, x in spent.items()]
    return markdown(["an image in a list", "ms", "ratio"], rows)


def sam_masks(image: Image.Image) -> tuple[dict[str, np.ndarray], float]:
    """For each of the thresholds, its masks by falling score; and the seconds of one decoding."""
    from transformers import Sam2Model, Sam2Processor

    network, processor = Sam2Model.from_pretrained(SAM).eval(), Sam2Processor.from_pretrained(SAM)
    tools, size, started = processor.image_processor, image.size[::-1], time.perf_counter()
    centres = (np.arange(SAM_GRID) + 0.5) / SAM_GRID
    points = [[[x * image.width, y * image.height]] for y in centres for x in centres]
    inputs = processor(images=image, input_points=[points], return_tensors="pt")
    embeddings = network.get_image_embeddings(inputs["pixel_values"])
    kept = {name: [] for name in SAM_THRESHOLDS}
    for batch in inputs["input_points"].split(SAM_BATCH, 1):
        found = network(image_embeddings=embeddings, input_points=batch.float())
        (logits,) = tools.post_process_masks(found.pred_masks, [size], binarize=False)
        for name, thresholds in SAM_THRESHOLDS.items():
            box = torch.tensor([0, 0, *image.size])
            kept[name].append(
                tools.filter_masks(logits, found.iou_scores[0], size, box, *thresholds)
            )
    masks = {}
    for name, parts in kept.items():
        runs, ious, boxes = zip(*parts, strict=True)
        runs = [each for part in runs for each in part]
        own = tools.post_process_for_mask_generation(
            runs, torch.cat(ious), torch.cat(boxes), SAM_BOX_IOU
        )[0]
        masks[name] = np.array([np.asarray(each) for each in own], bool).reshape(-1, *size)
    return masks, time.perf_counter() - started


def beside_sam(model: af.AFGraph, root: Path, name: str) -> list[list[str]]:
    (path, *_), (truth, *_) = read_set(root, name)
    image = Image.open(path).convert("RGB")
    spent = seconds_by_turns({"": lambda: model.embed(image).proposals(max(COUNTS)).masks}, 3)[""]
    found = {"proposals": (model.embed(image).proposals(max(COUNTS)).masks.numpy(), spent)}
    masks, spent = sam_masks(image)
    found |= {f"SAM 2.1, {kind}": (own, spent) for kind, own in masks.items()}
    return [
        [
            name,
            title,
            str(len(own)),
            *(f"{x:.2f}" for x in overlaps(own, truth, name).mean(1)),
            f"{seconds:.1f}",
        ]
        for title, (own, seconds) in found.items()
    ]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--sets", nargs="*", default=list(SETS))
    parser.add_argument("--sam", nargs="+", default=[], metavar="SET")
    arguments = parser.parse_args()
    model = af.AFGraph("objects", weights=arguments.weights)
    if arguments.sets:
        print(scores(model, arguments.root, arguments.sets), flush=True)
        print(cost(model, arguments.root, arguments.sets), flush=True)
    for name in arguments.sam:
        head = ["first image of", "method", "masks", *(f"overlap, {x}" for x in COUNTS), "seconds"]
        print(markdown(head, beside_sam(model, arguments.root, name)), flush=True)


if __name__ == "__main__":
    main()
