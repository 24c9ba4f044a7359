"""Segment some photographs that ship with scikit-image, into images to look at."""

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

    from ...api.model import AFGraph
    from ...images.overlays import boundaries, mean_colour
    from ...io.writing import write_image
    from ..available import missing_weights

    presets = ["paper"]
    for preset in ("deep", "semantic"):
        if why := missing_weights(preset):
            print(f"Going on without {preset}: {why}")
        else:
            presets.append(preset)
    models, rows = [AFGraph(preset) for preset in presets], []
    for name in ("coffee", "rocket", "astronaut"):
        photo = Image.fromarray(getattr(data, name)())
        pixels = np.asarray(photo.resize((480, round(480 * photo.height / photo.width))))
        write_image(arguments.output / "photos" / f"{name}.png", Image.fromarray(pixels))
        cuts = [model(pixels).numpy() for model in models]
        panels = [pixels, *(boundaries(pixels, cut) for cut in cuts), mean_colour(pixels, cuts[-1])]
        rows.append(np.hstack([np.asarray(panel) for panel in panels]))
    path = arguments.output / "demo.jpg"
    write_image(path, Image.fromarray(np.vstack(rows)))
    print(f"Wrote {path}. From the left: the photograph, {', '.join(presets)}, its mean colours.")
    return 0
