"""Segment files and folders into label maps; a stopped run goes on where it left off."""

import argparse
import math
import re
from dataclasses import replace
from pathlib import Path

from ...presets import check_count, check_number
from . import examples
from .arguments import add_input_arguments, add_model_arguments, count, counts, model_options

OVERLAYS = ("boundaries", "mean", "ucm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    parser.add_argument(
        "--masks", type=Path, metavar="DIR", help="a mask for each image; zero masks a pixel"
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
    output.add_argument(
        "--format", choices=("png", "npy", "tif"), help="of the labels; default: png"
    )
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
        "--pixel-size",
        type=_pixel_size,
        metavar="SIZE",
        help="for that table, such as 0.25um or 0.5,0.8,2mm (x, y, z); default: the file's",
    )
    output.add_argument("--connected", action="store_true", help="a label for each connected piece")
    output.add_argument(
        "--min-size",
        type=count,
        metavar="PIXELS",
        help="absorb smaller pieces; drop smaller objects",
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
        choices=("auto", "time", "z"),
        help="a segment keeps its label along the stack, or else along each folder's files; "
        "plain pages and files count as time",
    )
    examples.add_arguments(parser)
    add_model_arguments(parser, None, "paper; or objects, with --examples")


def run(arguments: argparse.Namespace) -> int:
    arguments.preset = arguments.preset or ("objects" if arguments.examples else "paper")
    options = model_options(arguments)
    examples.check_flags(arguments)
    if not arguments.inputs and arguments.list is None:
        raise ValueError("nothing to segment; name files or folders, or pass --list")
    check_count("--level", arguments.level, 0)
    simplify = check_number("--simplify", arguments.simplify or 0, zero=True)
    if arguments.simplify is not None and not arguments.polygons:
        raise ValueError("--simplify goes with --polygons")
    if arguments.stack and arguments.format not in (None, "tif"):
        raise ValueError("--stack writes its labels as TIFF; leave out --format")
    if arguments.pack and (arguments.stack or arguments.link):
        raise ValueError("--pack does not go with --stack or --link")
    if arguments.pixel_size and not arguments.table:
        raise ValueError("--pixel-size goes with --table")

    from ...api.model import pipeline_of
    from ...regions.finder.model import checked_threshold
    from ...regions.finder.scorer import THRESHOLD
    from ..runs.exports.choice import Exports
    from ..runs.exports.scales import GivenSize
    from ..runs.outputs import Outputs
    from ..runs.ranks import Ranks
    from ..runs.segmenting import segment_files
    from ..runs.sources import RUN_FILE, find_sources

    outputs = Outputs(
        counts=tuple(sorted(set(arguments.k or ()))),
        format=arguments.format or ("tif" if arguments.stack else "png"),
        overlays=tuple(sorted(set(arguments.overlay))),
        contact_sheet=arguments.contact_sheet,
        connected=arguments.connected,
        min_size=arguments.min_size,
        level=arguments.level,
        pack=arguments.pack,
        proposals=arguments.proposals or 0,
        stack=arguments.stack,
        link=arguments.link,
    )
    given = THRESHOLD if arguments.threshold is None else arguments.threshold
    threshold, stored = checked_threshold(given, "--threshold"), examples.stored_finder(arguments)
    options = options if stored is None else stored.options | options
    with Ranks.join() as ranks:
        runner = ranks.runner(arguments.preset, arguments.device, options, arguments.cache)
        if arguments.proposals and not pipeline_of(runner.model).affinity.adjacency.ranks_regions:
            raise ValueError("--proposals needs the ranker of --preset objects")
        exports = Exports.of(arguments.classes, arguments.coco, runner, outputs.counts)
        exports = replace(
            exports,
            polygons=arguments.polygons,
            simplify=simplify,
            table=arguments.table,
            tracks=arguments.table and bool(arguments.link),
            proposals=bool(arguments.proposals),
            pixel_size=arguments.pixel_size and GivenSize(*arguments.pixel_size),
        )
        found = ranks.decide(
            lambda: find_sources(
                arguments.inputs, arguments.list, arguments.output, arguments.masks, arguments.pack
            )
        )
        # Even an archive with no image left takes its results out of an earlier run.
        is_update = found.archives and (arguments.output / RUN_FILE).exists()
        if found.sources or (is_update and not arguments.overwrite):
            examples.add_finder(arguments, stored, runner, ranks)
            if runner.finder is not None:
                outputs = replace(outputs, examples=runner.finder.identity, threshold=threshold)
            failures = segment_files(
                runner, found, arguments.output, outputs, exports, ranks, arguments.overwrite
            )
        if not found.sources:
            named = filter(None, (*arguments.inputs, arguments.list))
            raise found.nothing_found(", ".join(map(str, named)))
    return 1 if failures else 0


def _pixel_size(text: str) -> tuple[float, float, str, float | None]:
    """A width, a height, a unit that may be empty, and perhaps a depth."""
    number = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    found = re.fullmatch(rf"({number}(?:,{number}){{0,2}}) ?([^\W\d]*)", text.strip())
    sides = list(map(float, found[1].split(","))) if found else [0]
    if not found or not all(0 < side < math.inf for side in sides):
        raise argparse.ArgumentTypeError(
            f"expected a size above 0 and its unit, such as 0.25um or 0.5,0.8mm; got {text!r}"
        )
    return sides[0], sides[:2][-1], found[2], sides[2] if len(sides) == 3 else None


def _overlays(text: str) -> list[str]:
    kinds = text.split(",")
    if not set(kinds) <= set(OVERLAYS):
        raise argparse.ArgumentTypeError(f"expected some of {', '.join(OVERLAYS)}, got {text!r}")
    return kinds
