"""Fit a preset's boundary model on labelled images."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...presets import LEARNED, resolve
from .arguments import add_dataset_arguments, count, open_datasets

if TYPE_CHECKING:
    from ...datasets.folder import SegmentationDataset
    from ...engine.stream import Engine
    from ...training.checkpoint import Checkpoint

# It is fixed, since a batch's other images matter through rounding, which training magnifies.
_BATCH_SIZE = 4
_KINDS = {
    "complete": "every outline is marked, and 0 is a region too; DATA is of this kind",
    "instances": "some objects are marked, each by its own value, and 0 is unlabelled",
    "classes": "an area of one value may hold several objects, and 0 is unlabelled",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, "train", optional=True)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="WEIGHTS.npz")
    parser.add_argument("--preset", choices=LEARNED, default="contour", help="default: contour")
    parser.add_argument(
        "--backbone",
        metavar="DIR|MODULE:NAME",
        help="the folder of the backbone's weights, or what makes a backbone of your own",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument(
        "--steps", type=count, help="of the network; by default, the preset's own number"
    )
    parser.add_argument("--no-mirror", action="store_true", help="do not learn from mirror images")
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    sets = parser.add_argument_group(
        "for objects: any number of data sets, by their kind of labels"
    )
    for kind, meaning in _KINDS.items():
        sets.add_argument(
            f"--{kind}",
            type=Path,
            nargs="+",
            action="extend",
            default=[],
            metavar="DATA",
            help=meaning,
        )
    start = sets.add_mutually_exclusive_group()
    start.add_argument("--weights", metavar="FILE", help="tune these; default: the shipped ones")
    start.add_argument("--afresh", action="store_true", help="start from no weights")
    sets.add_argument(
        "--ranker-only",
        action="store_true",
        help="fit only the ranker of proposals, so that the segments stay as they are",
    )


def run(arguments: argparse.Namespace) -> int:
    preset, output = arguments.preset, arguments.output
    chosen = {name: getattr(arguments, name) for name in ("seed", "backbone", "weights")}
    options = resolve(preset, chosen)

    from ...api.model import AFGraph
    from ...engine.devices import check_device
    from ...engine.stream import Engine
    from ...io.writing import check_writable
    from ...models.registry import MODELS
    from ...training.recipe import FitRequest
    from ...training.registry import RECIPES
    from ...training.trainer import Trainer
    from ..evaluation.training_scores import training_score

    _check_flags(arguments)
    check_writable(output)
    engine = Engine(check_device(arguments.device), batch_size=_BATCH_SIZE)
    model_type, recipe_type = MODELS[preset], RECIPES[preset]
    roots, kinds = zip(*_data_sets(arguments), strict=True)
    datasets = _surveyed(arguments, roots, engine, recipe_type.learns_objects)
    sets = list(zip(kinds, datasets, strict=True))
    choices = arguments.steps, not arguments.no_mirror, arguments.afresh, arguments.ranker_only
    recipe = recipe_type(FitRequest(options, sets, *choices))
    model = (model_type.fitted if recipe.fine_tunes else model_type.untrained)(options)
    checkpoint = _checkpoint(arguments, recipe.settings)

    def print_scores(when: str, weights: Any) -> None:
        scored = AFGraph(preset, device=engine.device, **chosen | {"weights": weights})
        for root, dataset in zip(roots, datasets, strict=True):
            print(f"{root}: {when}: {training_score(scored, dataset, recipe.learns_objects)}")

    if options.weights or not options.has_own_backbone:
        print_scores(f"before, with {options.weights or 'the shipped weights'}", options.weights)
    else:
        print("There is no score before the fit, since this backbone has no weights yet")
    recipe.run(Trainer(model, recipe.options, engine, checkpoint))
    model.save(output)
    checkpoint.remove()
    own = f" --backbone {arguments.backbone}" if arguments.backbone else ""
    print(f"Wrote {output}; use it with --preset {preset} --weights {output}{own}")
    print_scores("after", output)
    print("Those are the training images, so expect less on new ones; see `afgraph evaluate`")
    return 0


def _data_sets(arguments: argparse.Namespace) -> list[tuple[Path, str]]:
    """Each with its kind of labels."""
    first = [(arguments.root, "complete")] if arguments.root else []
    return first + [(root, kind) for kind in _KINDS for root in getattr(arguments, kind)]


def _check_flags(arguments: argparse.Namespace) -> None:
    from ...training.registry import RECIPES

    for flag in sorted({flag for recipe in RECIPES.values() for flag in recipe.flags}):
        presets = [name for name, recipe in RECIPES.items() if flag in recipe.flags]
        if getattr(arguments, flag[2:].replace("-", "_")) and arguments.preset not in presets:
            raise ValueError(f"{flag} is for --preset {' or '.join(presets)}")
    if not _data_sets(arguments):
        raise ValueError("nothing to fit on; name a data set's folder")


def _surveyed(
    arguments: argparse.Namespace, roots: tuple[Path, ...], engine: "Engine", for_objects: bool
) -> list["SegmentationDataset"]:
    """The data sets, each of which is read through once, to report what it holds."""
    from ...datasets.survey import Survey

    datasets = open_datasets(arguments, roots[bool(arguments.root) :], for_objects=for_objects)
    for root, dataset in zip(roots, datasets, strict=True):
        survey = Survey.total(engine.map(partial(Survey.of_image, dataset), range(len(dataset))))
        if survey.failures:
            raise ValueError(survey.failures[0])
        print(f"{root}: {survey.report(dataset)}")
    return datasets


def _checkpoint(arguments: argparse.Namespace, more: dict[str, Any]) -> "Checkpoint":
    from ...training.checkpoint import Checkpoint

    settings = {name: getattr(arguments, name) for name in ("preset", "backbone", "seed")} | more
    output = arguments.output
    checkpoint = Checkpoint(output.with_name(f"{output.name}.unfinished"), settings)
    if checkpoint.stages:
        print(f"Resuming the fit that was stopped at its {list(checkpoint.stages)[-1]}")
    return checkpoint
