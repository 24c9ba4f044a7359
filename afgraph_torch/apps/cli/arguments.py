"""The flags that several commands share."""

import argparse
import ast
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...presets import CHOICES, PRESETS, resolve
from ...runs import options as run_options
from ...runs.options import CONVENTIONS

DATASETS = ("bsds500", "bsd300", "msrc", "folder")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def counts(text: str) -> list[int]:
    return [count(part.strip()) for part in text.split(",")]


def _value_range(text: str) -> str | list[str]:
    """The numbers are checked with the other options."""
    return text.split(",") if "," in text else text


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="*",
        type=Path,
        metavar="INPUT",
        help="files, folders, and zip, tar or Parquet archives",
    )
    parser.add_argument(
        "--list", type=Path, metavar="FILE", help="a text file of paths, one a line"
    )
    parser.add_argument(
        "--level", type=int, default=0, metavar="N", help="of a TIFF's pyramid; 0 is the largest"
    )
    parser.add_argument(
        "--axes",
        help="of a TIFF that does not say or says wrongly, such as TZCYX, or T10Z5YX with lengths",
    )


def add_model_arguments(
    parser: argparse.ArgumentParser, preset: str | None = "paper", described: str | None = None
) -> argparse._ArgumentGroup:
    """Add the flags of a model, and return the group of those that concern the machine.

    `preset` is the default, and `described` what the help says of it.
    """
    method = parser.add_argument_group("method")
    method.add_argument(
        "--preset", choices=PRESETS, default=preset, help=f"default: {described or preset}"
    )
    method.add_argument("--detail", type=float, help="without -k: above 1 gives more segments")
    method.add_argument("--seed", type=int, help="default: 0")
    method.add_argument(
        "--encoder",
        metavar="NAME",
        help="a pretrained network for features: dinov2, a model's name on the hub, or a folder",
    )
    method.add_argument("--weights", metavar="FILE", help="a file from `afgraph fit`")
    method.add_argument(
        "--backbone", metavar="DIR", help="for deep and objects: a folder with its ImageNet weights"
    )
    method.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="OPTION=VALUE",
        help="any option of AFGraph, such as kernel=gaussian or working_pixels=None",
    )
    reading = parser.add_argument_group("reading")
    reading.add_argument(
        "--value-range",
        type=_value_range,
        metavar="RANGE",
        help="auto (the default), full, or black and white as LOW,HIGH; write =-5,5 if LOW < 0",
    )
    reading.add_argument("--bands", type=counts, metavar="N[,N...]", help="counted from 1")
    reading.add_argument(
        "--transparency", choices=CHOICES["transparency"], help="lay it over white, or leave it out"
    )
    machine = parser.add_argument_group("machine")
    machine.add_argument("--device", help="cpu, cuda or cuda:N; default: a GPU if there is one")
    machine.add_argument("--batch-size", type=count, help="default: by the device and the images")
    machine.add_argument("--workers", type=count, help="CPU threads; default: this rank's cores")
    return machine


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `AFGraph`, checked."""
    names: tuple[str, ...] = ("detail", "seed", "weights", "backbone", "batch_size", "workers")
    names += ("value_range", "bands", "transparency", "encoder")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    for setting in arguments.set:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes OPTION=VALUE, got {setting!r}")
        try:
            options[name.replace("-", "_")] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            options[name.replace("-", "_")] = text
    resolve(arguments.preset or "objects", options)
    return options


def add_dataset_arguments(
    parser: argparse.ArgumentParser, split: str, optional: bool = False
) -> None:
    parser.add_argument(
        "root",
        type=Path,
        nargs="?" if optional else None,
        metavar="DATA",
        help="the data set's folder, a COCO JSON file, or a raster's GeoJSON",
    )
    data = parser.add_argument_group("data")
    data.add_argument("--dataset", choices=DATASETS, help="default: told from the folder's layout")
    data.add_argument("--split", help=f"such as train, val, test or train+val; BSDS500: {split}")
    data.add_argument("--masks", choices=("clean", "colour"), help="for MSRC")
    add_ground_truth_arguments(parser)
    parser.set_defaults(default_split=split)


def add_ground_truth_arguments(parser: argparse.ArgumentParser) -> None:
    meaning = parser.add_argument_group(
        "ground truth; without these, the command says what it chose"
    )
    meaning.add_argument(
        "--images",
        type=Path,
        metavar="PATH",
        help="a COCO file's folder, or the image of GeoJSON or ROIs; default: beside the file",
    )
    for flag, role in (
        ("--void", "is not labelled, such as 255"),
        ("--background", "stands for 0"),
    ):
        meaning.add_argument(
            flag, type=_mask_value, metavar="VALUE", help=f"the masks' value or R,G,B that {role}"
        )
    for name, question in (
        ("binary_masks", "is each connected area an object?"),
        ("mask_files", "what an image's several masks are"),
        ("mask_values", "what each value of a mask stands for"),
        ("crowds", "what COCO's annotations with iscrowd are"),
        ("coordinates", "COCO's, for images with an EXIF orientation"),
    ):
        choices = run_options.CHOICES[name]
        meaning.add_argument(run_options.flag_of(name), choices=choices, help=question)


def _mask_value(text: str) -> tuple[int, ...]:
    parts = [part.strip() for part in text.split(",")]
    if len(parts) not in (1, 3) or not all(part.isdecimal() for part in parts):
        raise argparse.ArgumentTypeError(f"expected a whole number or R,G,B, got {text!r}")
    return tuple(map(int, parts))


def open_datasets(
    arguments: argparse.Namespace, further: Sequence[Path] = (), for_objects: bool = False
) -> list[Any]:
    """DATA, if it is given, and then `further` ones. Each flag applies wherever it can."""
    from ...datasets.annotations import Conventions
    from ...datasets.opening import check_conventions, open_dataset

    answers = {name: getattr(arguments, name) for name in CONVENTIONS}
    conventions = Conventions(**answers, for_objects=for_objects)
    shared = {
        "default_split": arguments.default_split,
        "images": arguments.images,
        "conventions": conventions,
    }
    own = arguments.dataset, arguments.split, arguments.masks
    datasets = [open_dataset(arguments.root, *own, **shared)] if arguments.root else []
    datasets += [open_dataset(root, **shared) for root in further]
    check_conventions(conventions, arguments.images, datasets)
    return datasets


def require_demo_extra(purpose: str, *modules: str) -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise ValueError(
            f"{purpose} needs {' and '.join(missing)}; pip install scikit-image matplotlib"
        )
