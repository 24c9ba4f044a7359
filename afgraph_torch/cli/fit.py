"""Refit the contour preset's boundary model on BSDS500 train or on a labelled folder."""

import argparse
from pathlib import Path

from .arguments import add_dataset_arguments, count, open_dataset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, "train")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="WEIGHTS.npz")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--steps", type=count, default=3000, help="of the edge network: 3000")
    parser.add_argument("--no-mirror", action="store_true", help="do not learn from mirror images")


def run(arguments: argparse.Namespace) -> int:
    from ..fitting.boundary_model import fit_boundary_model, read_examples
    from ..images.writing import check_writable
    from ..model import AFGraph

    model = AFGraph("contour", graph=None, seed=arguments.seed)  # KSC has nothing to fit
    check_writable(arguments.output)
    examples = read_examples(open_dataset(arguments), model.options.working_pixels)
    fitted = fit_boundary_model(model, examples, arguments.steps, not arguments.no_mirror)
    fitted.save(arguments.output)
    print(f"Wrote {arguments.output}; use it with --preset contour --weights {arguments.output}")
    return 0
