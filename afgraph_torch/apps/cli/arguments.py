"""The flags that several commands share."""

import argparse
import ast
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...presets import CHOICES, PRESETS, resolve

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


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    method = parser.add_argument_group("method")
    method.add_argument("--preset", choices=PRESETS, default="paper", help="default: paper")
    method.add_argument("--detail", type=float, help="without -k: above 1 gives more segments")
    method.add_argument("--seed", type=int, help="default: 0")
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


def model_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for `AFGraph`, checked."""
    names: tuple[str, ...] = ("detail", "seed", "weights", "backbone", "batch_size", "workers")
    names += ("value_range", "bands", "transparency")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    for setting in arguments.set:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set takes OPTION=VALUE, got {setting!r}")
        try:
            options[name.replace("-", "_")] = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            options[name.replace("-", "_")] = text
    resolve(arguments.preset, options)
    return options


def add_dataset_arguments(
    parser: argparse.ArgumentParser, split: str, optional: bool = False
) -> None:
    parser.add_argument(
        "root",
        type=Path,
        nargs="?" if optional else None,
        metavar="DATA",
        help="the data set's folder, or a COCO JSON file",
    )
    data = parser.add_argument_group("data")
    data.add_argument("--dataset", choices=DATASETS, help="default: told from the folder's layout")
    data.add_argument("--split", help=f"such as train, val, test or train+val; BSDS500: {split}")
    data.add_argument("--masks", choices=("clean", "colour"), help="for MSRC")
    data.add_argument(
        "--images", type=Path, metavar="DIR", help="for COCO; default: beside the file"
    )
    meaning = parser.add_argument_group(
        "ground truth; without these, the command says what it chose"
    )
    for flag, role in (
        ("--void", "is not labelled, such as 255"),
        ("--background", "stands for 0"),
    ):
        meaning.add_argument(
            flag, type=_mask_value, metavar="VALUE", help=f"the masks' value or R,G,B that {role}"
        )
    for flag, choices, question in (
        ("--binary-masks", ("split", "whole"), "is each connected area an object?"),
        ("--mask-files", ("objects", "annotators"), "what an image's several masks are"),
        ("--crowds", ("objects", "void"), "what COCO's annotations with iscrowd are"),
        ("--coordinates", ("upright", "stored"), "COCO's, for images with an EXIF orientation"),
    ):
        meaning.add_argument(flag, choices=choices, help=question)
    parser.set_defaults(default_split=split)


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
    from ...datasets.coco import CocoInstances
    from ...datasets.folder import LabelledFolder
    from ...datasets.opening import open_dataset

    kinds = {
        LabelledFolder: ("a folder of masks", "void", "background", "binary_masks", "mask_files"),
        CocoInstances: ("a COCO JSON file", "crowds", "coordinates", "images"),
    }
    answers = {name: getattr(arguments, name) for _, *names in kinds.values() for name in names}
    shared = {
        "default_split": arguments.default_split,
        "images": answers.pop("images"),
        "conventions": Conventions(**answers, for_objects=for_objects),
    }
    own = arguments.dataset, arguments.split, arguments.masks
    datasets = [open_dataset(arguments.root, *own, **shared)] if arguments.root else []
    datasets += [open_dataset(root, **shared) for root in further]
    for kind, (description, *names) in kinds.items():
        given = [name.replace("_", "-") for name in names if getattr(arguments, name) is not None]
        if given and not any(isinstance(each, kind) for each in datasets):
            raise ValueError(f"--{given[0]} goes with {description}, and none is named")
    return datasets


def require_demo_extra(purpose: str, *modules: str) -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise ValueError(
            f"{purpose} needs {' and '.join(missing)}; pip install scikit-image matplotlib"
        )
