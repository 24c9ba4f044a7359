import subprocess
import sys
from pathlib import Path

import pytest
import torch


@pytest.mark.skipif(torch.__version__ < "2.14", reason="the stand-in device needs torch 2.14")
@pytest.mark.skipif(torch.cuda.is_available(), reason="the other tests run on the real GPU")
def test_the_pipeline_on_a_stand_in_accelerator():
    command = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name("checks.py"))]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
