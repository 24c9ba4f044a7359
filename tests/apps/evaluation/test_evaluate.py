import csv
import json

import pytest

from afgraph_torch.apps.cli import main

from ...datasets.test_layouts import TRUTH, bsds500, plain, save
from ...runs.ranks import on_two_ranks
from ...samples import COLOURS


@pytest.mark.slow
def test_evaluate_on_one_rank_and_on_two(tmp_path, capsys):
    bsds500(tmp_path)
    command = ["evaluate", str(tmp_path), "--max-k", "6", "--per-image", "--device", "cpu"]
    assert main([*command, "--csv", f"{tmp_path}/a.csv", "--json", f"{tmp_path}/a.json"]) == 0
    table, report = capsys.readouterr().out, json.loads((tmp_path / "a.json").read_text())
    assert "chosen with the ground truth" in table
    assert report["overall"]["paper"]["pri"] > 0.97
    with open(tmp_path / "a.csv") as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["voi"]) == report["overall"]["automatic"]["voi"]
    printed = on_two_ranks(*command).stdout  # older torch prints lines of its own first
    assert printed[printed.index("2 images") :] == table


def test_evaluate_another_tools_labels(tmp_path, capsys):
    plain(tmp_path)
    save(tmp_path / "theirs/1.png", COLOURS[TRUTH])
    assert main(["evaluate", str(tmp_path), "--labels", f"{tmp_path}/theirs"]) == 1
    table = capsys.readouterr().out
    assert "1.0000    0.0000    0.0000    0.0000    1.0000" in table
    assert "2.png: found no labels" in table
