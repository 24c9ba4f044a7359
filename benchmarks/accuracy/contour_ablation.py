"""What each part of the contour preset earns, on BSDS500 val. Run it again to resume.

python -m benchmarks.accuracy.contour_ablation DIR -o results
"""

import argparse
from pathlib import Path
from unittest.mock import patch

from afgraph_torch.datasets import BSDS500
from afgraph_torch.models.contour import merging

from ..common.study import Study, ablation_table, make_model

VARIANTS = {
    "the preset": {},
    "without KSC edges": {"graph": None},
    "with the paper's five or six scales": {"mean_shift": (7, 9, 11), "felzenszwalb": "auto"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("-o", "--output", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    study = Study(BSDS500(arguments.root, "val"), 1, arguments.output)
    results = {
        name: study.sweeps(make_model(preset="contour", **options))
        for name, options in VARIANTS.items()
    }
    with patch.object(merging, "SECOND_ROUND", 1):
        name = "without the learned merging round"
        results[name] = study.sweeps(make_model(preset="contour"), name)
    print(ablation_table(results))


if __name__ == "__main__":
    main()
