"""Refit a preset's boundary model on BSDS500 train or on a labelled folder."""

import argparse
from dataclasses import replace
from pathlib import Path

from ..presets import LEARNED, resolve
from .arguments import add_dataset_arguments, count, open_dataset

_STEPS = {"contour": 3000, "deep": 4000}
_BATCH = 4  # fixed, since batch mates matter through rounding, which a fit magnifies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_dataset_arguments(parser, "train")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="WEIGHTS.npz")
    parser.add_argument("--preset", choices=LEARNED, default="contour", help="default: contour")
    parser.add_argument(
        "--backbone", metavar="MODULE:NAME", help="for deep: what makes a backbone of your own"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: 0")
    parser.add_argument("--steps", type=count, help=f"of the edge network; default: {_STEPS}")
    parser.add_argument("--no-mirror", action="store_true", help="do not learn from mirror images")
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")


def run(arguments: argparse.Namespace) -> int:
    preset, output, mirror = arguments.preset, arguments.output, not arguments.no_mirror
    options = resolve(preset, {"seed": arguments.seed, "backbone": arguments.backbone})
    if preset == "contour":  # its judges are fitted without the affinity graph
        options = replace(options, graph=None)

    from ..contour.model import blank_model
    from ..engine.devices import check_device
    from ..engine.stream import Engine
    from ..fitting.boundary_model import Fit
    from ..fitting.checkpoint import Checkpoint
    from ..fitting.examples import Examples
    from ..io.writing import check_writable

    check_writable(output)
    engine, net = Engine(check_device(arguments.device), batch_size=_BATCH), blank_model(options)
    examples, steps = Examples(open_dataset(arguments), options), arguments.steps or _STEPS[preset]
    settings = {"preset": preset, "backbone": arguments.backbone, "seed": arguments.seed}
    settings |= {"steps": steps, "mirror": mirror, "data": examples.digest()}
    checkpoint = Checkpoint(output.with_name(f"{output.name}.unfinished"), settings)
    if checkpoint.stages:
        print(f"Going on with the fit that was stopped at its {list(checkpoint.stages)[-1]}")
    Fit(net, options, examples, engine, checkpoint).run(steps, mirror)
    net.save(output)
    checkpoint.remove()
    own = f" --set backbone={arguments.backbone}" if arguments.backbone else ""
    print(f"Wrote {output}; use it with --preset {preset} --weights {output}{own}")
    return 0
