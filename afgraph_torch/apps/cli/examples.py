"""The flags of `afgraph segment` that find objects by example."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .arguments import add_ground_truth_arguments, check_ground_truth_flags, ground_truth_options

if TYPE_CHECKING:
    from ...datasets.folder import SegmentationDataset
    from ...regions.finder.fitted import Fitted
    from ..runs.ranks import Ranks
    from ..runs.streaming import Runner


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("objects by example")
    group.add_argument(
        "--examples",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="SOURCE",
        help="find objects like these, with 0 for the background: a folder of images and masks, "
        "COCO JSON, a raster's GeoJSON, or the finder.npz of an earlier run",
    )
    group.add_argument(
        "--threshold", type=float, metavar="SCORE", help="an object's least score; default: 0.4"
    )
    add_ground_truth_arguments(parser)


def check_flags(arguments: argparse.Namespace) -> None:
    if not arguments.examples:
        if arguments.threshold is not None:
            raise ValueError("--threshold goes with --examples")
        return
    others = {"-k": arguments.k, "--detail": arguments.detail, "--classes": arguments.classes}
    for flag, value in (others | {"--connected": arguments.connected}).items():
        if value:
            raise ValueError(f"{flag} does not go with --examples, which decide the objects")


def stored_finder(arguments: argparse.Namespace) -> "Fitted | None":
    """The one that `--examples` names, if it names a file of one."""
    if not any(path.suffix.lower() == ".npz" for path in arguments.examples):
        return None
    if len(arguments.examples) > 1:
        raise ValueError("a stored finder cannot take further examples; name all of them instead")
    from ...regions.finder.fitted import Fitted

    return Fitted.load(arguments.examples[0])


def add_finder(
    arguments: argparse.Namespace, stored: "Fitted | None", runner: "Runner", ranks: "Ranks"
) -> None:
    """Give `runner` the finder of `--examples`. Only the first rank fits it."""
    if stored is not None or not arguments.examples:
        check_ground_truth_flags(arguments, [])
    if not arguments.examples:
        return
    from ...regions.finder.model import check_network, with_backbone_features
    from ..runs.finding import fitted_on, held_out_report

    for model in filter(None, (runner.model, runner.spare)):
        with_backbone_features(model)
    runner.finder = stored or ranks.decide(
        lambda: fitted_on(_datasets(arguments), runner, arguments.output)
    )
    check_network(runner.model, runner.finder)
    if ranks.leads:
        print(held_out_report(runner.finder), flush=True)


def _datasets(arguments: argparse.Namespace) -> list["SegmentationDataset"]:
    """A lone GeoJSON file is drawn on the image named with it, beside it, or as the only input."""
    from ...datasets.opening import holds_outlines, open_dataset, rasters_beside
    from ...io.names import is_image_name

    sources, options = arguments.examples, ground_truth_options(arguments, for_objects=True)
    options["conventions"] = replace(options["conventions"], for_examples=True)
    drawn = [path for path in sources if holds_outlines(path)]
    if len(drawn) == 1 and not options["images"]:
        named = [path for path in sources if is_image_name(path) and path.is_file()]
        if len(named) == 1 and len(sources) == 2:
            sources, options["images"] = drawn, named[0]
        elif len(sources) == len(arguments.inputs) == 1 and not rasters_beside(drawn[0]):
            options["images"] = arguments.inputs[0]
    datasets = [open_dataset(path, level=arguments.level, **options) for path in sources]
    check_ground_truth_flags(arguments, datasets)
    return datasets
