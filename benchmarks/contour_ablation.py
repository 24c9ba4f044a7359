"""What each part of the contour preset earns, on BSDS500 val. Run it again to resume.

    python -m benchmarks.contour_ablation DIR [--unmirrored WEIGHTS] -o results

WEIGHTS comes from `afgraph fit DIR --no-mirror`.
"""

import argparse
from pathlib import Path
from unittest.mock import patch

import numpy as np

from afgraph_torch.datasets import BSDS500
from afgraph_torch.partition import hierarchy

from .study import Study, make_model, markdown, paired_difference

BASE = {"preset": "contour", "graph": None}
VARIANTS = {
    "base: contour without KSC edges": {},
    "with KSC edges: the preset": {"graph": "ksc"},
    "with the paper's five or six scales": {"mean_shift": (7, 9, 11), "felzenszwalb": "auto"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--unmirrored", type=Path, metavar="WEIGHTS")
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    study = Study(BSDS500(arguments.root, "val"), 1, arguments.output)
    results = {name: study.sweeps(make_model(**BASE | o)) for name, o in VARIANTS.items()}
    with patch.object(hierarchy, "SECOND_ROUND", 1):
        results["without the learned merging round"] = study.sweeps(make_model(**BASE), "1")
    if arguments.unmirrored:
        model = make_model(**BASE, weights=arguments.unmirrored)
        results["fitted without mirror images"] = study.sweeps(model)

    rows = [[name] for name in results]
    for metric, best in (("pri", max), ("voi", min), ("covering", max)):
        columns = [[best(each[metric] for each in s.levels) for s in x] for x in results.values()]
        for row, column in zip(rows, columns, strict=True):
            row.append(f"{np.mean(column):.3f} {paired_difference(column, columns[0], 3)}".strip())
    print(markdown(["", "PRI", "VoI", "covering"], rows))


if __name__ == "__main__":
    main()
