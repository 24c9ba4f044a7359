"""Regenerate the paper's tables and its alpha and beta plots. Run it again to resume.

Tables I to III and the plots use BSDS500 val. Table IV uses its train and val, which are the images
of BSD300.

    python -m benchmarks.paper.reproduce --bsds500 DIR
    [--bsd300 DIR] [--msrc DIR] [--table IV] -o results
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from afgraph_torch.datasets import BSD300, BSDS500, MSRC

from ..common.study import Study, compared, make_model, markdown
from .paper_variants import ABLATIONS, PARAMETERS, SYSTEMS

METRICS = {"pri": ("PRI", 3), "voi": ("VoI", 2), "gce": ("GCE", 3), "bde": ("BDE", 1)}


def number_of(title: str) -> str:
    """`IV` for "Table IV: ..."."""
    return title.split()[1].rstrip(":.")


PARTS = [*map(number_of, [*ABLATIONS, *SYSTEMS]), "plots"]


def scores(study: Study, options: dict) -> dict[str, list[float]]:
    """Each image's scores at its best k by PRI."""
    print(type(study.dataset).__name__, options, file=sys.stderr)
    sweeps = study.sweeps(make_model(**options))
    return {name: [sweep.best[name] for sweep in sweeps] for name in METRICS}


def table(study: Study, title: str, variants: list) -> str:
    results = [scores(study, options) for _, options, _ in variants]
    rows = [[name] for name, _, _ in variants]
    for metric, (_, digits) in METRICS.items():
        for row, cells in zip(rows, compared([x[metric] for x in results], digits), strict=True):
            row += cells
    for row, (_, _, published) in zip(rows, variants, strict=True):
        row.append(" / ".join("-" if each is None else f"{each:.2f}" for each in published or ()))
    titles = (title for label, _ in METRICS.values() for title in (label, f"Δ {label}"))
    header = ["", *titles, "the paper"]
    where = f"{len(study.names)} images of {type(study.dataset).__name__}."
    return f"### {title}\n\n{where}\n\n{markdown(header, rows)}\n"


def plot(study: Study, path: Path) -> None:
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    curves = {
        name: [scores(study, {name: value}) for value in values]
        for name, values in PARAMETERS.items()
    }
    for axes, (metric, (label, _)) in zip(figure.subplots(1, 4), METRICS.items(), strict=True):
        for name, values in PARAMETERS.items():
            axes.semilogx(
                values, [np.mean(each[metric]) for each in curves[name]], "o-", label=name
            )
        axes.set(title=label, xlabel="value, the other at its default")
    axes.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("bsd300", "bsds500", "msrc"):
        parser.add_argument(f"--{name}", type=Path, metavar="DIR")
    parser.add_argument("--split", default="val", help="of BSDS500, for Tables I to III")
    parser.add_argument("--every", type=int, default=1, help="use every Nth image")
    parser.add_argument("--table", choices=PARTS, help="only this table, or only the plots")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    if not (arguments.bsd300 or arguments.bsds500 or arguments.msrc):
        parser.error("name at least one data set")
    study = partial(Study, every=arguments.every, folder=arguments.output)
    bsds500 = arguments.bsds500 and study(BSDS500(arguments.bsds500, arguments.split))
    bsd300 = arguments.bsd300 and study(BSD300(arguments.bsd300))
    bsd300 = bsd300 or (arguments.bsds500 and study(BSDS500(arguments.bsds500, "train+val")))
    msrc = arguments.msrc and study(MSRC(arguments.msrc))

    first = bsds500 or bsd300 or msrc
    tables = [(first, *each) for each in ABLATIONS.items()]
    tables += [(x, *each) for x, each in zip((bsd300, msrc), SYSTEMS.items(), strict=True) if x]
    parts = [table(*each) for each in tables if arguments.table in (None, number_of(each[1]))]
    if arguments.table in (None, "plots"):
        plot(first, arguments.output / "alpha_beta.png")
        parts.append("### Alpha and beta\n\n![Scores against alpha and beta](alpha_beta.png)\n")
    if not parts:
        parser.error("Table IV needs --bsd300 or --bsds500, and Table VI needs --msrc")
    name = f"table_{arguments.table}.md" if arguments.table else "tables.md"
    (arguments.output / name).write_text("\n".join(parts), encoding="utf-8")
    print("\n".join(parts))


if __name__ == "__main__":
    main()
