import os
from importlib import import_module

import pytest
import torch
from PIL import Image

from ..samples import shapes
from .shared import GPU

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # for deterministic mode
if GPU == "sim":
    import_module(".simulated", __package__)


@pytest.fixture(autouse=True)
def full_precision_again():
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for index in range(6):
        Image.fromarray(shapes(seed=index)[0]).save(f"in/{index}.png")
    return ["segment", "in", "-o", "out", "-k", "4", "--batch-size", "2"]
