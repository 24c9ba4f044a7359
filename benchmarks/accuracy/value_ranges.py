"""PRI on BSDS500 val at the automatic k, with each image in other ranges and dtypes.

python -m benchmarks.accuracy.value_ranges DIR
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torchvision.transforms.v2 import InterpolationMode, functional

import afgraph_torch as af

from ..common.study import make_model, markdown, paired_difference


def as_floats(pixels: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(pixels).permute(2, 0, 1) / 255


def with_hot_pixels(pixels: np.ndarray) -> np.ndarray:
    hot = np.random.default_rng(0).random((*pixels.shape[:2], 1)) < 0.001
    return np.where(hot, np.uint16(65535), pixels.astype(np.uint16) * 16)


def overshooting(pixels: np.ndarray) -> torch.Tensor:
    height, width = pixels.shape[:2]
    larger = functional.resize(
        as_floats(pixels), [height * 2, width * 2], InterpolationMode.BICUBIC
    )
    return functional.resize(larger, [height, width], InterpolationMode.BICUBIC, antialias=False)


FORMS = {
    "clean": lambda pixels: pixels,
    "half as bright": lambda pixels: pixels // 2,
    "hazy: a sixth of the contrast": lambda pixels: pixels // 6 + 170,
    "12 bits in 16, with hot pixels": with_hot_pixels,
    "signed 32 bits, as elevations": lambda pixels: pixels.astype(np.int32) * 11 - 400,
    "mean-and-std normalised": lambda pixels: functional.normalize(
        as_floats(pixels), [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
    ),
    "bicubic overshoot, in 0..255": lambda pixels: overshooting(pixels) * 255,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    samples = [(np.array(x), truths) for x, truths in af.datasets.BSDS500(parser.parse_args().root)]
    rows = [[name] for name in FORMS]
    for preset in ("paper", "contour"):
        model, clean = make_model(preset=preset), None
        for row, form in zip(rows, FORMS.values(), strict=True):
            scores = [af.metrics.evaluate(model(form(x)), truths)["pri"] for x, truths in samples]
            clean = clean or scores
            row.append(f"{np.mean(scores):.3f} {paired_difference(scores, clean, 3)}".strip())
    print(markdown(["", "`paper`", "`contour`"], rows))


if __name__ == "__main__":
    main()
