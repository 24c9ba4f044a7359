"""Hold the metrics against the authors' code, on the Berkeley benchmark's five sample images.

    python -m benchmarks.paper.metrics_check FOLDER

FOLDER has segs/NAME.mat, groundTruth/NAME.mat, and expected.csv with the columns image,
segmentation, pri, voi, gce and bde.
"""

import argparse
import csv
import sys
from pathlib import Path

from afgraph_torch.apps.evaluation.protocols import summarise, sweep_maps
from afgraph_torch.io.label_maps import read_label_maps
from afgraph_torch.metrics import evaluate

TOLERANCES = {"pri": 1e-6, "voi": 1e-6, "gce": 1e-6, "bde": 1e-3}
BERKELEY = {
    "ods": {"pri": 0.826926, "voi": 1.36877, "covering": 0.654023},
    "ois": {"pri": 0.898299, "voi": 1.11563, "covering": 0.725074},
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    images = {
        path.stem: (read_label_maps(path), read_label_maps(folder / "groundTruth" / path.name))
        for path in (folder / "segs").glob("*.mat")
    }
    worst = dict.fromkeys(TOLERANCES, 0.0)
    with open(folder / "expected.csv") as file:
        for row in csv.DictReader(file):
            maps, truths = images[row["image"]]
            scores = evaluate(maps[int(row["segmentation"])], truths)
            worst = {name: max(worst[name], abs(scores[name] - float(row[name]))) for name in worst}
    print("largest errors:", ", ".join(f"{name} {error:.1e}" for name, error in worst.items()))
    passed = all(worst[name] <= TOLERANCES[name] for name in worst)
    summary = summarise([sweep_maps(*pair) for pair in images.values()])
    for protocol, published in BERKELEY.items():
        for name, value in published.items():
            print(f"{protocol} {name}: {summary[protocol][name]:.6f}, published {value}")
            passed &= abs(summary[protocol][name] - value) < 1e-5
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
