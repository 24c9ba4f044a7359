import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import afgraph_torch as af
from benchmarks import prepare_sets

from ..samples import agreement, scattered

ROOT = Path(prepare_sets.__file__).parent
SCRIPTS = {
    path.stem: ".".join(["benchmarks", *path.relative_to(ROOT).with_suffix("").parts])
    for path in sorted(ROOT.rglob("*.py"))
    if '__name__ == "__main__"' in path.read_text("utf-8")
}

# The least work that goes through each script. The others need large or crowded images,
# a browser, further packages or the Berkeley benchmark's samples, and are only started.
SMALL_RUNS = {
    "contour_ablation": "{bsds500}",
    "deep_ablation": "{bsds500}",
    "device_counts": "{images} --presets parallel",
    "doubt": "{sets} --draws 1",
    "finder": "{sets} --sets nuclei --draws 1 --cost",
    "half_precision": "{bsds500} {sets}",
    "markers": "{bsds500} --presets parallel",
    "mosaics": "--field 600",
    "objects": "{sets}",
    "proposals": "{sets} --sets nuclei",
    "reproduce": "--bsds500 {bsds500} --table I",
    "run_memory": "--counts 20 40",
    "scribbles": "{sets} --draws 1",
    "semantic": "{msrc} {sets} --methods semantic",
    "shared_classes": "{sets}/streets/val --preset parallel --classes 3 --seeds 1",
    "stages_figure": "stages.jpg",
    "value_ranges": "{bsds500}",
    "weak_labels": "{msrc} {sets} --weights 0.1",
}


def run(name, words, monkeypatch):
    """The simulated device changes torch for good, so its scripts get a process of their own."""
    if ".device." in SCRIPTS[name]:
        command = [sys.executable, "-m", SCRIPTS[name], *words]
        sys.exit(subprocess.run(command, cwd=ROOT.parent, check=False).returncode)
    monkeypatch.setattr(sys, "argv", [name, *words])
    runpy.run_module(SCRIPTS[name], run_name="__main__")
    sys.exit(0)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=pytest.mark.slow) if ".device." in SCRIPTS[x] else x for x in SCRIPTS],
)
def test_it_is_in_the_index_and_starts(name, monkeypatch, capfd):
    assert name in (ROOT / "README.md").read_text("utf-8")
    with pytest.raises(SystemExit, match="^0$"):
        run(name, ["--help"], monkeypatch)
    assert "usage:" in capfd.readouterr().out


@pytest.mark.slow
@pytest.mark.usefixtures("short_fits")
@pytest.mark.parametrize("name", SMALL_RUNS)
def test_it_runs_on_tiny_data(name, sets, benchmarks, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    places = {"sets": sets, "bsds500": benchmarks / "bsds500", "msrc": benchmarks / "msrc"}
    places["images"] = benchmarks / "bsds500/images/val"
    with pytest.raises(SystemExit, match="^0$"):
        run(name, [word.format(**places) for word in SMALL_RUNS[name].split()], monkeypatch)
    assert any(map(str.isdigit, capfd.readouterr().out)) or Path("stages.jpg").exists()


@pytest.mark.parametrize("name", prepare_sets.READERS)
def test_a_download_is_laid_out_with_a_value_for_each_object(name, sets):
    assert "val" in json.loads(prepare_sets.SPLITS.read_text())[name]
    data, discs = af.datasets.LabelledFolder(sets / name / "val"), scattered(5)[1]
    objects = data.ground_truths(0)[0].numpy()
    assert (len(data), data[0][0].size[::-1]) == (5, objects.shape)
    if name in ("streets", "aerial"):
        classes = np.asarray(af.read_labels(next((sets / name).glob("val/classes/*5.png"))))
        assert agreement(objects * (classes == 1), discs) == pytest.approx(1)
    elif name == "clothes":
        assert (objects.shape, set(objects.ravel())) == ((64, 85), set(discs.ravel()))
    else:
        assert agreement(objects, discs) == pytest.approx(1)
