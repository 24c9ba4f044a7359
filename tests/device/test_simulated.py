import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.14", reason="the stand-in device needs torch 2.14")
@pytest.mark.skipif(torch.cuda.is_available(), reason="test_gpu.py runs on the real GPU")
@pytest.mark.parametrize("file", ["test_gpu.py", "checks.py"])
def test_on_a_stand_in_accelerator(file):
    command = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name(file))]
    settings = {**os.environ, "AFGRAPH_STAND_IN": "1", "OMP_NUM_THREADS": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=settings)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "skipped" not in result.stdout
