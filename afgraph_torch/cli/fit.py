"""Fit a preset's boundary model on labelled pictures."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..presets import LEARNED, Options, resolve
from .arguments import add_dataset_arguments, count, open_datasets

_STEPS = {"contour": 3000, "deep": 4000, "objects": 4000}
_TUNING_STEPS = 400
_BATCH = 4  # fixed, since batch mates matter through rounding, which a fit magnifies
_KINDS = {
    "complete": "every outline is marked, and 0 is a region too; DATA is of this kind",
    "instances": "some things are marked, each by its own value, and 0 is unlabelled",
    "classes": "an area of one value may hold several things, and 0 is unlabelled",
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
        "--steps", type=count, help=f"of the network; default: {_STEPS}, or {_TUNING_STEPS} to tune"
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


def run(arguments: argparse.Namespace) -> int:
    preset, output = arguments.preset, arguments.output
    _check(arguments)
    chosen = {name: getattr(arguments, name) for name in ("seed", "backbone", "weights")}
    options = resolve(preset, chosen)

    from ..engine.devices import check_device
    from ..engine.stream import Engine
    from ..io.writing import check_writable

    check_writable(output)
    engine = Engine(check_device(arguments.device), batch_size=_BATCH)
    fit = (_fit_objects if preset == "objects" else _fit_boundaries)(arguments, options, engine)
    fit.net.save(output)
    fit.checkpoint.remove()
    own = f" --backbone {arguments.backbone}" if arguments.backbone else ""
    print(f"Wrote {output}; use it with --preset {preset} --weights {output}{own}")
    return 0


def _check(arguments: argparse.Namespace) -> None:
    has_sets = any(getattr(arguments, kind) for kind in _KINDS)
    if arguments.preset != "objects" and (has_sets or arguments.weights or arguments.afresh):
        raise ValueError("several data sets, --weights and --afresh are for --preset objects")
    if arguments.preset == "objects" and arguments.no_mirror:
        raise ValueError("--no-mirror is for contour and deep")
    if arguments.root is None and not has_sets:
        raise ValueError("nothing to fit on; name a data set's folder")


def _surveyed(arguments: argparse.Namespace, engine: Any) -> list[Any]:
    """The data sets, each of which is read through once, to say what it holds."""
    from ..datasets.survey import Survey

    further = [root for kind in _KINDS for root in getattr(arguments, kind)]
    datasets = open_datasets(arguments, further, for_objects=arguments.preset == "objects")
    for root, dataset in zip(filter(None, [arguments.root, *further]), datasets, strict=True):
        survey = Survey.total(engine.map(partial(Survey.of_image, dataset), range(len(dataset))))
        if survey.failures:
            raise ValueError(survey.failures[0])
        print(f"{root}: {survey.report(dataset)}")
    return datasets


def _fit_boundaries(arguments: argparse.Namespace, options: Options, engine: Any) -> Any:
    from ..contour.choice import blank_model
    from ..contour.model import BoundaryModel
    from ..fitting.boundary_model import Fit
    from ..fitting.examples import Examples

    if arguments.preset == "contour":  # its judges are fitted without the affinity graph
        options = replace(options, graph=None)
    net, examples = blank_model(options), Examples(_surveyed(arguments, engine)[0], options)
    assert isinstance(net, BoundaryModel)
    steps, mirror = arguments.steps or _STEPS[arguments.preset], not arguments.no_mirror
    checkpoint = _checkpoint(arguments, steps=steps, mirror=mirror, data=examples.digest())
    fit = Fit(net, options, examples, engine, checkpoint)
    fit.run(steps, mirror)
    return fit


def _fit_objects(arguments: argparse.Namespace, options: Options, engine: Any) -> Any:
    from ..contour.choice import blank_model, fitted_model
    from ..contour.object_model import ObjectModel
    from ..fitting.object_model import ObjectFit
    from ..fitting.scenes import LabelledSet, Mixture

    tuning = not arguments.afresh and (arguments.weights or not options.has_own_backbone)
    net = fitted_model(options) if tuning else blank_model(options)
    assert isinstance(net, ObjectModel)
    kinds = ["complete"] * bool(arguments.root)
    kinds += [kind for kind in _KINDS for _ in getattr(arguments, kind)]
    sets = [
        LabelledSet(*each, options)
        for each in zip(_surveyed(arguments, engine), kinds, strict=True)
    ]
    steps = arguments.steps or (_TUNING_STEPS if tuning else _STEPS["objects"])
    data = [[each.kind, each.digest()] for each in sets]
    checkpoint = _checkpoint(arguments, steps=steps, start=tuning, data=data)
    fit = ObjectFit(net, options, Mixture(sets), engine, checkpoint, bool(tuning))
    fit.run(steps)
    return fit


def _checkpoint(arguments: argparse.Namespace, **more: Any) -> Any:
    from ..fitting.checkpoint import Checkpoint

    settings = {name: getattr(arguments, name) for name in ("preset", "backbone", "seed")} | more
    output = arguments.output
    checkpoint = Checkpoint(output.with_name(f"{output.name}.unfinished"), settings)
    if checkpoint.stages:
        print(f"Going on with the fit that was stopped at its {list(checkpoint.stages)[-1]}")
    return checkpoint
