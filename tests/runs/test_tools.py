import json

import numpy as np
import torch
from PIL import Image

from afgraph_torch.cli import main
from afgraph_torch.timing import suite


def test_benchmark_writes_its_three_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(suite, "SIZE", (60, 40))
    flags = "--count 2 --repeats 1 --only stages"
    assert main(["benchmark", "-o", str(tmp_path), *flags.split()]) == 0
    rows = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    assert {"superpixels", "affinity graph", "cut"} <= {row["name"] for row in rows}
    assert Image.open(tmp_path / "benchmark.png").width > 500
    assert ("No CUDA device" in capsys.readouterr().out) != torch.cuda.is_available()


def test_demo_draws_boundaries(tmp_path):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    strengths = np.array(Image.open(tmp_path / "demo.jpg").convert("L"))[:, -480:]
    assert 0.001 < (strengths < 128).mean() < 0.2
