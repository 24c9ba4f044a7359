"""Segment files and folders into label maps; a stopped run goes on where it left off."""

import argparse
import sys
from pathlib import Path

from ...regions.measure.names import FURTHER_PROPERTIES
from ...runs.options import FORMATS, KEYWORDS, LINKS, OVERLAYS, RunOptions, parse_pixel_size
from .arguments import (
    add_ground_truth_arguments,
    add_input_arguments,
    add_model_arguments,
    count,
    counts,
    model_options,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--masks", type=Path, metavar="DIR", help="a mask for each image; zero masks a pixel"
    )
    parser.add_argument(
        "--labels",
        type=Path,
        metavar="DIR",
        help="take each image's label map from here and do not segment; 0 is the background",
    )
    parser.add_argument(
        "--corrections",
        type=Path,
        metavar="DIR",
        help="marks from `afgraph view` that replace the model's; default: OUT/corrections",
    )
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT")
    parser.add_argument(
        "-k",
        type=counts,
        action="extend",
        metavar="N[,N...]",
        help="segments, or several counts from one solve; default: chosen for each image",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--format", choices=FORMATS, help="of the labels; default: png")
    output.add_argument(
        "--overlay",
        type=_overlays,
        action="extend",
        default=[],
        metavar="KIND[,KIND...]",
        help=f"images to look at: {', '.join(OVERLAYS)}",
    )
    output.add_argument("--contact-sheet", action="store_true", help="write OUT/index.html")
    output.add_argument(
        "--report",
        action="store_true",
        help="that page with the most doubtful images first, histograms, and OUT/summary.csv",
    )
    output.add_argument(
        "--classes",
        type=lambda text: count(text) if text.lstrip("-").isdecimal() else Path(text),
        metavar="N|FILE",
        help="sort all segments into N classes, or into those of an earlier run's classes.npz",
    )
    output.add_argument("--pack", action="store_true", help="an archive's labels go in one tar")
    output.add_argument("--coco", action="store_true", help="write OUT/coco.json")
    output.add_argument(
        "--proposals",
        type=count,
        metavar="N",
        help="ranked masks of each image: OUT/proposals.json",
    )
    output.add_argument("--polygons", action="store_true", help="write OUT/polygons/NAME.geojson")
    output.add_argument("--simplify", type=float, metavar="PIXELS", help="thin those polygons")
    output.add_argument(
        "--table", action="store_true", help="measure the segments: OUT/regions.csv"
    )
    output.add_argument(
        "--properties",
        metavar="NAME[,NAME...]",
        help=f"further columns of that table: {', '.join(FURTHER_PROPERTIES)}",
    )
    output.add_argument(
        "--pixel-size",
        type=_pixel_size,
        metavar="SIZE",
        help="for the tables, such as 0.25um or 0.5,0.8,2mm (x, y, z); default: the file's",
    )
    output.add_argument("--rois", action="store_true", help="write OUT/rois/NAME.zip for ImageJ")
    output.add_argument("--connected", action="store_true", help="a label for each connected piece")
    output.add_argument(
        "--min-size",
        type=count,
        metavar="PIXELS",
        help="absorb smaller pieces; drop smaller objects",
    )
    output.add_argument("--max-size", type=count, metavar="PIXELS", help="drop larger objects")
    output.add_argument(
        "--exclude-border", action="store_true", help="drop objects that touch the image's border"
    )
    output.add_argument("--overwrite", action="store_true", help="replace a run with other options")
    output.add_argument("--cache", type=Path, metavar="DIR", help="keep superpixels here")
    sequences = parser.add_argument_group("stacks and time lapses")
    sequences.add_argument(
        "--stack", action="store_true", help="segment every frame or slice: OUT/labels/NAME.tif"
    )
    sequences.add_argument(
        "--link",
        nargs="?",
        const="auto",
        choices=LINKS,
        help="a segment keeps its label along the stack, or else along each folder's files; "
        "plain pages and files count as time",
    )
    sequences.add_argument(
        "--ctc", action="store_true", help="write OUT/ctc/NAME/ for the Cell Tracking Challenge"
    )
    examples = parser.add_argument_group("objects by example")
    examples.add_argument(
        "--examples",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="SOURCE",
        help="find objects like these, with 0 for the background: a folder of images and masks, "
        "COCO JSON, a raster's GeoJSON, ImageJ's ROIs, or the finder.npz of an earlier run",
    )
    examples.add_argument(
        "--threshold", type=float, metavar="SCORE", help="an object's least score; default: 0.4"
    )
    parser.add_argument_group("named classes from scribbles").add_argument(
        "--scribbles",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="SOURCE",
        help="give every pixel a class, and write OUT/fractions.csv: from label images named as "
        "the inputs are, with 0 for unmarked; GeoJSON; the viewer's folder; or a classifier.npz",
    )
    add_ground_truth_arguments(parser)
    add_model_arguments(
        parser,
        None,
        "paper; objects with --examples or --scribbles; semantic with both --classes and --encoder",
    ).add_argument(
        "--processes",
        type=lambda text: text if text == "auto" else count(text),
        default=1,
        metavar="N|auto",
        help="share the work, on every GPU unless --device names one; default: 1",
    )


def run(arguments: argparse.Namespace) -> int:
    flags = {name: getattr(arguments, name) for name in KEYWORDS}
    RunOptions.of(flags, not arguments.inputs)  # so that a wrong flag need not wait for torch
    flags |= model_options(arguments) | {"preset": arguments.preset, "device": arguments.device}
    flags["processes"] = arguments.processes

    from ...runs.api import segment_files

    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    done = segment_files(arguments.inputs, arguments.output, progress=on_terminal, **flags)
    return 1 if done.failures else 0


def _pixel_size(text: str) -> str:
    try:
        parse_pixel_size(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def _overlays(text: str) -> list[str]:
    kinds = text.split(",")
    if not set(kinds) <= set(OVERLAYS):
        raise argparse.ArgumentTypeError(f"expected some of {', '.join(OVERLAYS)}, got {text!r}")
    return kinds
