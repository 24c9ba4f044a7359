"""Score a preset, or another tool's label maps, against a data set's ground truth."""

import argparse
from functools import partial
from pathlib import Path

from .arguments import (
    add_dataset_arguments,
    add_model_arguments,
    count,
    model_options,
    open_datasets,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, "val")
    scoring = parser.add_argument_group("scoring")
    scoring.add_argument(
        "--labels",
        type=Path,
        metavar="DIR",
        help="score these maps (NAME.png, .npy, .mat, or a folder NAME/ of several) instead",
    )
    scoring.add_argument(
        "--objects",
        choices=("background", "void"),
        help="score each object's overlap too; say what 0 is in the masks",
    )
    scoring.add_argument(
        "--least-area", type=count, default=100, metavar="PIXELS", help="of an object: 100"
    )
    scoring.add_argument(
        "--boundaries", action="store_true", help="add Berkeley's boundary F-measure"
    )
    scoring.add_argument("--max-k", type=count, default=40, help="sweep k up to this: 40")
    scoring.add_argument("--every", type=count, default=1, metavar="N", help="every Nth image only")
    scoring.add_argument("--per-image", action="store_true", help="print a line for each image")
    scoring.add_argument("--csv", type=Path, metavar="FILE", help="write all scores as CSV")
    scoring.add_argument("--json", type=Path, metavar="FILE", help="write all scores as JSON")
    scoring.add_argument("--cache", type=Path, metavar="DIR", help="keep superpixels here")
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options = model_options(arguments)

    from tqdm import tqdm

    from ...datasets.survey import Survey
    from ...engine.devices import CPU
    from ...engine.stream import Engine
    from ...io.writing import check_writable
    from ...runs.ranks import Ranks
    from ..evaluation import reports
    from ..evaluation.protocols import Extras
    from ..evaluation.scoring import score_labels, score_model

    for path in filter(None, (arguments.csv, arguments.json)):
        check_writable(path)
    objects = arguments.objects or ("background" if arguments.root.is_file() else None)
    (dataset,) = open_datasets(arguments, for_objects=objects is not None)
    extras = Extras(objects, arguments.least_area, arguments.boundaries)
    with Ranks.join() as ranks:
        chosen = range(0, len(dataset), arguments.every)
        count = partial(Survey.of_image, dataset, least_area=arguments.least_area if objects else 1)
        own = Survey.total(Engine(CPU, arguments.workers).map(count, ranks.share(chosen)))
        survey = Survey.total(ranks.gather(own))
        counted = survey.report(dataset)
        # A blank map would score perfectly on an image whose annotations were all skipped.
        indices = [index for index in chosen if index not in survey.unusable]
        if arguments.labels is None:
            runner = ranks.runner(arguments.preset, arguments.device, options, arguments.cache)
            mine = score_model(runner, dataset, ranks.share(indices), arguments.max_k, extras)
        else:
            mine = score_labels(arguments.labels, dataset, ranks.share(indices), extras)
        total, hidden = len(ranks.share(indices)), None if ranks.leads else True
        own_results = list(tqdm(mine, total=total, unit="image", disable=hidden))
        found = dict(item for part in ranks.gather(own_results) for item in part)
        results = {dataset.names[index]: found[index] for index in indices}
        sweeps, failures = reports.separate(results)
        if ranks.leads:
            method = (
                {"labels": str(arguments.labels)}
                if arguments.labels
                else {"preset": arguments.preset, **options}
            )
            print(reports.table(sweeps, failures, arguments.per_image))
            print(f"ground truth: {counted}")
            if arguments.csv:
                reports.write_table(arguments.csv, sweeps)
            if arguments.json:
                reports.write_json(arguments.json, sweeps, failures, method, survey)
    return 1 if failures else 0
