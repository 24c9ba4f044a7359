import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from afgraph_torch.apps.available import missing_weights
from afgraph_torch.apps.benchmark import files, images
from afgraph_torch.apps.benchmark.sections import main_presets
from afgraph_torch.apps.cli import main

from ..samples import photo


@pytest.fixture
def small_images(monkeypatch):
    monkeypatch.setattr(images, "SIZE", (48, 32))
    monkeypatch.setattr(images, "TWELVE_MEGAPIXELS", (96, 64))


@pytest.mark.slow
@pytest.mark.usefixtures("small_images")
def test_the_default_benchmark_draws_a_plot_a_question(tmp_path, capsys):
    assert main(["benchmark", "-o", str(tmp_path), "--count", "2", "--repeats", "1"]) == 0
    rows = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    wanted = {"parallel", "deep", "objects", "objects: network", "deep: fusion", "batch_size=2"}
    wanted |= set() if missing_weights("semantic") else {"semantic: encoder"}
    assert wanted <= {row["name"] for row in rows}
    assert sorted(path.stem for path in tmp_path.glob("*.png")) == [
        "batches",
        "benchmark",
        "files",
        "stages",
    ]
    output = capsys.readouterr()
    assert "100%" in output.err
    assert output.out.count("on cpu does") == len(main_presets()) >= 4
    assert ("No working GPU" in output.out) == ({row["device"] for row in rows} == {"cpu"})


@pytest.mark.parametrize(
    ("preset", "busy_ms", "limit", "flag"),
    [
        ("deep", 9, "device", "precision=half"),
        ("deep", 2, "host", "--processes auto"),
        ("parallel", 9, "device", "working_pixels"),
        ("paper", 1, "host", "--preset parallel"),
    ],
)
def test_the_benchmark_names_a_gpus_limit_and_a_flag(preset, busy_ms, limit, flag, monkeypatch):
    monkeypatch.setattr(files, "worthwhile_processes", lambda _: 4)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    rows = [
        {"section": "files", "device": "cuda:0", "name": f"{preset}: {part}", "ms": ms}
        for part, ms in ((files.WHOLE, 10), (files.DEVICE, busy_ms))
    ]
    (text,) = files.limits(rows)
    assert "100 files a second" in text
    assert f"the {limit} is the limit" in text
    assert flag in text


@pytest.mark.slow
@pytest.mark.usefixtures("small_images")
def test_the_long_suite_by_sections(tmp_path):
    flags = "--count 1 --repeats 1 --only whole parallel sweep"
    assert main(["benchmark", "-o", str(tmp_path), *flags.split()]) == 0
    rows = json.loads((tmp_path / "benchmark.json").read_text())["rows"]
    assert {row["section"] for row in rows if row["ms"] > 0} == {"whole", "parallel", "sweep"}


@pytest.mark.slow
def test_demo_draws_boundaries(tmp_path):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    pixels = np.array(Image.open(tmp_path / "demo.jpg")).astype(int)
    photograph, *outlined, _ = np.split(pixels, pixels.shape[1] // 480, axis=1)
    for each in outlined:
        assert 0.005 < (np.abs(each - photograph).max(2) > 60).mean() < 0.2


@pytest.mark.slow
def test_demo_goes_on_without_weights(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("afgraph_torch.apps.available.missing_weights", lambda _: "no network")
    assert main(["demo", "-o", str(tmp_path)]) == 0
    assert "Going on without semantic: no network" in capsys.readouterr().out
    assert Image.open(tmp_path / "demo.jpg").width == 3 * 480


@pytest.mark.slow
def test_one_image_imports_no_heavy_library(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.jpg")
    words = ["segment", tmp_path / "a.jpg", "-o", tmp_path / "out", "--preset", "deep"]
    command = [sys.executable, "-X", "importtime", "-m", "afgraph_torch", *words]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "torch" in imported
    assert not imported & {"torchvision", "kornia", "scipy.ndimage", "scipy.sparse", "skimage"}
