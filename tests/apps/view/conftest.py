import os
from importlib.util import find_spec

import pytest
from PIL import Image

from ...samples import scattered
from . import driving


@pytest.fixture(scope="session")
def browser():
    if driving.BROWSER is None or find_spec("playwright") is None:
        stop = pytest.fail if os.environ.get("AFGRAPH_REQUIRE_BROWSER") else pytest.skip
        stop("these tests need Playwright, and Chromium on the PATH")
    with driving.browser() as own:
        yield own


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """Two images, and between them one that cannot be read."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    for seed, name in enumerate(("a", "c<img src=x onerror=alert(1)>")):
        Image.fromarray(scattered(seed)[0]).save(f"in/{name}.png")
    (tmp_path / "in/b.png").write_bytes(b"no image")
    return "in", "-o", "out"
