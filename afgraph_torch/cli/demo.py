"""Segment some photographs that ship with scikit-image, into pictures to look at."""

import argparse
from pathlib import Path

from .arguments import require_demo_extra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("out"), help="default: out")


def run(arguments: argparse.Namespace) -> int:
    require_demo_extra("the demo", "skimage")
    import numpy as np
    from PIL import Image
    from skimage import data

    from ..images.overlays import boundaries, mean_colour, strength_map
    from ..images.writing import write_picture
    from ..model import AFGraph

    rows = []
    for name in ("coffee", "rocket", "astronaut"):
        photo = Image.fromarray(getattr(data, name)())
        pixels = np.asarray(photo.resize((480, round(480 * photo.height / photo.width))))
        write_picture(arguments.output / "photos" / f"{name}.png", Image.fromarray(pixels))
        paper, contour = (AFGraph(preset).embed(pixels) for preset in ("paper", "contour"))
        labels = contour.cut().numpy()
        panels = [
            boundaries(pixels, paper.cut().numpy()),
            boundaries(pixels, labels),
            mean_colour(pixels, labels),
            strength_map(contour.hierarchy().boundaries().numpy()).convert("RGB"),
        ]
        rows.append(np.hstack([np.asarray(panel) for panel in panels]))
    path = arguments.output / "demo.jpg"
    write_picture(path, Image.fromarray(np.vstack(rows)))
    print(f"Wrote {path}. From the left: paper; contour; its mean colours; its boundary strengths.")
    return 0
